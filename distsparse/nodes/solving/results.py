"""What ``solve`` writes: the record, the path, the pooled moments and the page."""

import math
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.base.files import replacing
from distsparse.nodes.solving.choosing import Chosen
from distsparse.nodes.solving.parts import Part
from distsparse.nodes.solving.solution import Solution
from distsparse.report.doubts import sentences
from distsparse.report.folder import Folder
from distsparse.report.page import write_page
from distsparse.report.record import Manifest, RunRecord, SensorRecord, SolvedRecord, format_for
from distsparse.report.tables import PATH_COLUMNS, header_line, number_line
from distsparse.solvers.offline.fitting import Recipe
from distsparse.solvers.offline.folds import Split
from distsparse.solvers.offline.moments import about_zero
from distsparse.sources.columns import ColumnSelection
from distsparse.sources.time.grid import end_of
from distsparse.sources.time.options import Timing, iso


def check_out(folder: Folder, paths: Sequence[Path], overwrite: bool) -> None:
    """Lock the folder for results, and raise if writing there would lose an input, or anything without --overwrite."""
    own = [folder.estimate, folder.page, folder.penalty_path, folder.moments, folder.metrics, folder.coefficients]
    replaced = {path.resolve() for path in (folder.path, folder.checkpoints, *own)}
    for path in paths:
        if path.resolve() in replaced or path.resolve().parent == folder.checkpoints.resolve():
            raise InputError(f"--out {folder.path} would replace {path}, which is to be read; choose another --out")
    folder.claim(resume=False, overwrite=True)
    for path in () if overwrite else (*own, folder.checkpoints / "run.json"):
        if path.exists():
            raise InputError(f"{path} exists; choose another --out, or pass --overwrite")


def record_of(chosen: Chosen, solution: Solution, recipe: Recipe, penalty: Mapping[str, Any]) -> RunRecord:
    parts, design, fitted, settings = chosen.parts, chosen.design, solution.fitted, recipe.settings
    options = {"alpha": settings.alpha if recipe.alphas is None else "cv", **penalty, "tol": settings.tol}
    options = {**{name.replace("_", "-"): value for name, value in options.items()}, "fusion": False}
    if len({part.forgetting for part in parts}) == 1:
        options["forgetting"] = parts[0].forgetting
    sensors = [sensor for part in parts for sensor in _sensors(part, chosen, fitted.coef, penalty["sensor_intercepts"])]
    names, features, offered = [sensor.name for sensor in sensors], design.features, {*chosen.places}
    timing = next((part.run.timing for part in parts if part.run), Timing())
    ends = [end_of(part.run.timing, part.origin, part.instant or 0) for part in parts if part.run]
    doubts = [doubt for sensor in sensors for doubt in sensor.doubts]
    converged = fitted.gap <= settings.tol
    earlier = next((part.record for part in parts if part.record), None)
    version = format_for([design], timing, earlier.ranges if earlier else ())
    record = RunRecord(
        format=version,
        finished=True,
        state="finished",
        converged=converged,
        certified=converged and fitted.gap_is_bound,
        has_checkpoints=False,
        solver="pooled",
        transport="none",
        target=design.target,
        features=features,
        alpha=fitted.alpha,
        solved=SolvedRecord(
            files=[str(part.path) for part in parts],
            refit=recipe.refit,
            folds=solution.folds,
            held_out_error=None if solution.error is None else math.sqrt(solution.error),
            held_out_errors={name: math.sqrt(error) for name, error in solution.errors.items()},
            unused=[name for k, name in enumerate(features) if k not in offered],
        ),
        gap=fitted.gap,
        gap_is_bound=fitted.gap_is_bound,
        rows=solution.pooled.n_samples,
        effective_rows=solution.pooled._effective_rows,
        instants=max(part.instant or 0 for part in parts),
        time=iso(max(filter(None, ends))) if any(ends) else None,
        sensors=sensors,
        pooled_sensors=names,
        doubts=list(sentences(doubts, ColumnSelection()).values()),
        run=Manifest(version, secrets.token_hex(6), names, design, options, "complete", None, timing),
    )
    if earlier:
        record.missing, record.ranges, record.reading = earlier.missing, earlier.ranges, earlier.reading

    regression = solution.lassos.regression
    record.set_estimate(_values(chosen, solution, fitted.lasso_coef))
    if recipe.refit is not None:
        record.set_refit(_values(chosen, solution, fitted.coef), None)
    pooled = solution.pooled if settings.fit_intercept else about_zero(solution.pooled)
    residual = Split(0, pooled, pooled, solution.lassos).errors(fitted.coef[np.newaxis], 0)[0]
    deviations, spread = np.zeros(len(features)), float(regression.target_deviation[0])
    deviations[chosen.places] = regression.deviation
    explained = float(1 - residual / spread**2) if spread else None
    record.set_fit(explained, np.append(deviations[record.values[:-1] != 0], spread))
    return record


def write_results(folder: Folder, record: RunRecord, chosen: Chosen, solution: Solution, overwrite: bool) -> None:
    folder.clear(record.run.id, overwrite)
    solution.pooled.save(folder.moments)
    path = solution.path
    with replacing(folder.penalty_path) as stream:
        stream.write(header_line([*PATH_COLUMNS, *record.features, "intercept"]).encode())
        for alpha, error, gap, coef in zip(solution.alphas, solution.path_errors, path.gap, path.coef, strict=True):
            figures = [float(alpha), math.sqrt(error), int(np.count_nonzero(coef)), float(gap)]
            stream.write(number_line([*figures, *_values(chosen, solution, coef).tolist()]).encode())
    folder.write_record(record)
    write_page(folder)


def _values(chosen: Chosen, solution: Solution, coef: Values) -> Values:
    """Return a coefficient for each of the design's features, and then the intercept."""
    values = np.zeros(chosen.design.n_features + 1, coef.dtype)
    values[chosen.places], values[-1] = coef, solution.lassos.regression.intercept(coef, 0)
    return values


def _sensors(part: Part, chosen: Chosen, coef: Values, has_intercepts: bool) -> list[SensorRecord]:
    """Return a record of each sensor whose rows the part holds, with the doubts that concern the chosen columns."""
    known, columns = part.sensors, {*chosen.design.columns}
    sensors = [SensorRecord(part.name, rows=part.moments.n_samples, skipped=part.skipped)]
    if part.is_centre and known:
        sensors = [SensorRecord(one.name, rows=one.rows, skipped=one.skipped) for one in known]
    for sensor, earlier in zip(sensors, known, strict=False):
        sensor.doubts = [doubt for doubt in earlier.doubts if not doubt.column or doubt.column in columns]
    for sensor in sensors:
        sensor.status = "finished"
        mean = part.means.get(sensor.name) if part.within else part.moments._shift if part.moments.weight else None
        if has_intercepts and mean is not None:
            sensor.set_intercept((mean[-1] - mean[:-1] @ coef).item())
    return sensors
