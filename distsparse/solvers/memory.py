"""How much memory a learner needs at its peak, and refusing a model that would not fit."""

from dataclasses import replace

from distsparse.base.errors import InputError
from distsparse.base.machine import available_memory, memory_remark
from distsparse.core.dense_gram import ENTRIES_AT_ONCE
from distsparse.core.gram import buffer_length
from distsparse.core.screening import SPARSE_RATIO
from distsparse.settings import Settings
from distsparse.solvers.blocks import longest_block
from distsparse.solvers.curvature import most_spans
from distsparse.solvers.support_step import MOST_COLUMNS

OR_POOLED_LASSO = "; or, if all rows are at hand, use PooledLasso.fit, which needs no whole Gram matrix"

_ALWAYS_FITS = 64 << 20  # below this many bytes it is not worth asking the system
# Each of these counts vectors of K numbers.
_VECTORS = 64  # hold the state, the message, and the padding of the matrices' rows
_BLOCK_VECTORS = 26  # hold one instant of a block: its state, its row, and its parts of two messages
_COPIES_OF_PAST = 3  # hold a model for each instant of the horizon: as it is kept, and as it is saved or joined
_NEWTON_VECTORS = 144  # hold the rows that are being removed from Newton's factor, and ARPACK's basis


def peak_bytes(settings: Settings, n_features: int, item_size: int, regret: bool = False, alone: bool = True) -> int:
    """Return the most bytes that one sensor's learning allocates at a time, without the rows that it is given."""
    past = _COPIES_OF_PAST * (settings.horizon - 1) * (n_features + 2)
    if settings.tuning is not None:
        # Beside the moments of each forgetting factor, one more set judges the first rows, and another is a copy.
        # A large working set has K/2 columns, and so adds a quarter.
        plain = replace(settings, share_curvature=False, tuning=None)
        matrices = 1.25 * (len(settings.tuning.memories) + 2) * _kept_entries(plain, n_features + 1)
        return int((matrices + 2 * len(settings.tuning.memories) * past) * item_size)
    entries = _kept_entries(settings, n_features + 1) + _work_entries(settings, n_features + 1) + past
    if not (alone or settings.traits.neighbours_only):
        instants = longest_block(settings, n_features, rows_per_instant=1)
        entries += _BLOCK_VECTORS * (n_features + 1) * instants
        if settings.share_curvature:  # each span has a matrix, and a triangle in each of two messages
            entries += 2 * min(instants, most_spans(n_features)) * n_features**2
    if regret:  # it is measured by a second learner, which uses the default solver
        entries += _kept_entries(replace(settings, solver="parallel", step=None), n_features + 1)
    return int(entries * item_size)


def check_memory(
    settings: Settings, n_features: int, item_size: int, alone: bool, regret: bool = False, sensors: int = 1
) -> None:
    """Refuse a model that would not fit in this host's memory, where the host holds ``sensors`` such learners."""
    needed = sensors * peak_bytes(settings, n_features, item_size, regret, alone)
    if fits(needed):
        return
    matrix = n_features**2 * item_size
    cause = (
        f"the Gram matrix takes {_gib(matrix)} GiB, and these settings need {needed / sensors / matrix:.1f} times that"
    )
    if sensors > 1:
        cause += f", on each of this host's {sensors} sensors"
    cure = "use fewer columns or lags"
    if fits(sensors * peak_bytes(replace(settings, horizon=1), n_features, item_size, regret, alone)):
        cure += ", or a shorter horizon"
    if regret and fits(sensors * peak_bytes(settings, n_features, item_size, alone=alone)):
        cure += ", or leave out --regret"
    if fits(sensors * peak_bytes(replace(settings, share_curvature=False), n_features, item_size, regret, alone)):
        cure += ", or turn share_curvature off"
    raise InputError(f"{shortage(n_features, needed)}: {cause}; {cure}{OR_POOLED_LASSO}")


def fits(needed: int) -> bool:
    """Return whether this many bytes are available.

    Call it before allocating: pages are claimed only as they are written, so a shortage would kill the process later.
    """
    return needed <= _ALWAYS_FITS or needed <= available_memory()


def shortage(columns: int, needed: int) -> str:
    there_are = f"{_gib(available_memory())}{memory_remark()}"
    return f"{columns:,} columns need {_gib(needed)} GiB of memory, and there are {there_are}"


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f}"


def _kept_entries(settings: Settings, width: int) -> float:
    """Return how many numbers a learner keeps from one instant to the next."""
    waiting_rows = buffer_length(width, short_lived=settings.forgetting == 0)
    entries: float = width * (width + 2 * waiting_rows + _VECTORS) + 4 * ENTRIES_AT_ONCE
    if settings.share_curvature and not settings.traits.neighbours_only:
        entries += width**2 * (1 + 1 / SPARSE_RATIO**2) + min(width, MOST_COLUMNS) ** 2
    return entries


def _work_entries(settings: Settings, width: int) -> float:
    """Return how many numbers are allocated only briefly, to save or load the learner or to solve an instant."""
    waiting_rows = buffer_length(width, short_lived=settings.forgetting == 0)
    matrices = settings.traits.work_matrices + settings.adaptive
    entries = 1.5 * width * waiting_rows + 8 * ENTRIES_AT_ONCE
    if matrices:
        entries += width * (matrices * width + _NEWTON_VECTORS)
    return entries
