"""A tuner's state as named arrays. The names are the stored format: see docs/formats.md."""

import numpy as np

from distsparse.base.arrays import Snapshot
from distsparse.base.batch import Batch
from distsparse.core.snapshot import Fields, MismatchError, checked, fill, moments_snapshot, restore_moments
from distsparse.solvers.estimates import rising_numbers
from distsparse.solvers.tuned import overlap
from distsparse.solvers.tuned.memory import Memory
from distsparse.solvers.tuned.tuner import Tuner

_WHOLE, _REAL = np.dtype(np.int64), np.dtype(float)
_PAST = ("numbers", "models", "weights", "half_widths")


def snapshot(tuner: Tuner) -> Snapshot:
    arrays = dict(_fields(tuner).items())
    if len(tuner.past.numbers):
        arrays |= {f"past.{name}": getattr(tuner.past, name)[tuner.past.slots] for name in _PAST}
    return arrays | {
        _prefix(m) + name: array
        for m, memory in enumerate(tuner.memories)
        for name, array in memory_snapshot(memory).items()
    }


def restore(tuner: Tuner, saved: Snapshot) -> None:
    fill(_fields(tuner), {"tuned.shortest_leads": np.zeros(1), **saved})  # earlier releases did not store that
    if not 0 <= tuner.state["chosen"][0] < len(tuner.memories) or (tuner.mixture.losses < 0).any():
        raise MismatchError("the mixture contradicts itself")
    if len(tuner.past.numbers):
        tuner.past.state["count"] = count = len(rising_numbers(saved))
        fill({f"past.{name}": getattr(tuner.past, name)[:count] for name in _PAST}, saved)
    for m, memory in enumerate(tuner.memories):
        prefix = _prefix(m)
        restore_memory(memory, {name.removeprefix(prefix): saved[name] for name in saved if name.startswith(prefix)})


def memory_snapshot(memory: Memory) -> Snapshot:
    return {**moments_snapshot(memory.moments), **_memory_fields(memory)}


def restore_memory(memory: Memory, saved: Snapshot) -> None:
    working = memory.working
    width = len(memory.lasso)
    restore_moments(memory.moments, saved)
    size = len(checked(saved, "working.columns", (-1,), _WHOLE))
    waiting = len(checked(saved, "working.rows", (-1, size), working.rows.dtype))
    if not (1 <= size <= len(working.columns) and waiting < len(working.rows)):
        raise MismatchError("a working set is too large")
    working.state["size"], working.state["waiting"] = size, waiting
    fill(_memory_fields(memory), saved)
    columns = working.columns[:size]
    if columns[0] != width - 1 or not np.array_equal(np.intersect1d(columns, np.arange(width)), np.sort(columns)):
        raise MismatchError("a working set has columns that the model lacks")
    working.has_column[columns] = True


def followed_by(first: Batch, batch: Batch, instants_before: int) -> Batch:
    """Join two batches, with every weight, number and owner written out, and without the instants that have no rows."""
    has_rows = np.diff(batch.bounds) > 0
    more = Batch(
        batch.features,
        batch.targets,
        first.bounds[-1] + batch.bounds[1:][has_rows],
        batch.row_weights,
        batch.numbers(instants_before)[has_rows],
        batch.row_owners,
    )
    return Batch(*map(np.concatenate, zip(first, more, strict=True)))


def first_rows(saved: Snapshot, n_features: int, dtype: np.dtype[np.generic], sensors: int) -> Batch:
    """Return a stream's first rows, which a learner stores until it has judged them."""
    bounds = checked(saved, "first.bounds", (-1,), _WHOLE)
    if not len(bounds) or bounds[0] or (np.diff(bounds) < 0).any():
        raise MismatchError("the first rows' instants are not in order")
    rows = int(bounds[-1])
    batch = Batch(
        checked(saved, "first.features", (rows, n_features), dtype),
        checked(saved, "first.targets", (rows,), dtype),
        bounds,
        checked(saved, "first.weights", (rows,), _REAL),
        checked(saved, "first.stamps", (len(bounds) - 1,), _WHOLE),
        checked(saved, "first.owners", (rows,), _WHOLE),
    )
    if not ((batch.owners >= 0) & (batch.owners < sensors)).all():
        raise MismatchError("the first rows are from unknown sensors")
    return batch.for_kernels(dtype)


def _prefix(memory: int) -> str:
    """Return the prefix of a memory's stored names. The longest has none, so its moments are named as any learner's."""
    return f"memory{memory}." if memory else ""


def _fields(tuner: Tuner) -> Fields:
    residuals, mixture = tuner.residuals, tuner.mixture
    of_horizon = {f"overlap.{name}": residuals.overlap[name] for name in overlap.STORED}
    of_horizon["residuals.steps"] = residuals.state["steps"]
    return {
        **(of_horizon if len(tuner.past.numbers) else {}),
        **{f"tuned.{name}": tuner.state[name] for name in ("instants", "rows", "chosen", "shortest_leads")},
        "tuned.streaks": residuals.streaks,
        **{f"mixture.{name}": getattr(mixture, name) for name in ("recent", "losses", "weights")},
        **{f"residuals.{name}": getattr(residuals, name) for name in ("means", "weights")},
        **{f"residuals.{name}": residuals.state[name] for name in ("multiple", "rows", "outliers", "judged", "missed")},
    }


def _memory_fields(memory: Memory) -> Fields:
    working = memory.working
    size, waiting = working.state["size"][0], working.state["waiting"][0]
    return {
        **{f"models.{name}": getattr(memory, name) for name in ("lasso", "refit", "intercepts")},
        **{f"models.{name}": memory.state[name] for name in ("new_rows", "expected_error", "boost", "kept", "needed")},
        "working.columns": working.columns[:size],
        "working.matrix": working.matrix[:size, :size],
        "working.rows": working.rows[:waiting, :size],
    }
