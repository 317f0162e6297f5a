"""Sentences on whether a result can be trusted, for the terminal and the page alike."""

from typing import Literal

import numpy as np
from msgspec import UNSET

from distsparse.base.errors import listed
from distsparse.report import forecasts, quality
from distsparse.report.record import RunRecord, SolvedRecord
from distsparse.report.wording import backlog, counted, how_to_resume, number, remembered_span
from distsparse.settings import SOLVERS

Trust = Literal["good", "doubtful", "bad"]

_LITTLE_EXPLAINED = 0.25
_LONG_WAIT = 60  # seconds
_WORSE_THAN_OWN_MEAN = 1.1
_MANY_OUTLIERS = 0.05  # A larger share of outliers among the rows is doubtful.
_LOW_COVERAGE = 0.03  # A coverage that is further than this below its aim is doubtful.


def verdicts(record: RunRecord) -> list[tuple[Trust, str]]:
    """Return sentences on whether the result can be trusted, each with a grade. The gravest point comes first."""
    points: list[tuple[Trust, str]] = []
    at = f"instant {record.instants:,}"
    if record.state == "failed":
        points.append(("bad", f"The run failed at {at}: {record.error}"))
    elif record.state == "interrupted":
        points.append(("doubtful", f"The run was interrupted at {at}; {how_to_resume(record)}."))
    elif record.state == "running":
        points.append(("doubtful", f"The run has not finished: this is the estimate at {at}."))
    if record.lost:
        points.append(("doubtful", f"Lost: {listed(record.lost)}. {_fate_of_lost_rows(record)}."))
    if retired := record.run.retired:
        counting = [name for name in retired if name in (record.pooled_sensors or ())]
        fate = f"The rows of {listed(counting)} still count" if counting else "Those rows no longer count"
        points.append(("good", f"Retired: {listed(retired)}. {fate}."))
    if losers := [sensor for sensor in record.sensors if sensor.forgotten_rows]:
        forgotten = counted(sum(sensor.forgotten_rows for sensor in losers), "row")
        points.append(("good", f"Forgotten on request: {forgotten} of {listed([sensor.name for sensor in losers])}."))
    if record.relayed_links:
        points.append(("good", f"Relayed through the coordinator: {counted(len(record.relayed_links), 'link')}."))
    points += [("bad", f"Alarm: {alarm.text}") for sensor in record.sensors for alarm in sensor.alarms]
    unless = ", unless it is among the forgotten rows" if losers else ""
    points += [("doubtful", f"Doubtful{unless}: {text}") for text in record.doubts]
    if record.solver in SOLVERS and SOLVERS[record.solver].neighbours_only:
        spread = f"No node is further than {record.disagreement or 0:.2g} from their mean, which is shown."
        points.append(("doubtful", f"O-DISTA has no certificate, and may be far from the pooled optimum. {spread}"))
    elif record.gap is not None:
        if record.lasso_coef is not UNSET:
            count = int(np.count_nonzero(np.hypot(record.lasso_coef, record.lasso_coef_imag or 0)))
            is_stepwise = record.solved and record.solved.refit == "stepwise"
            kind = "result of a stepwise search, uncertified, beside" if is_stepwise else "least-squares refit of"
            points.append(("good", f"This is the {kind} a lasso with {counted(count, 'column')}."))
        points.append(_optimality(record, record.gap))
    if (left := record.effective_rows) is not None and record.state != "running":
        is_weighted = record.run.timing.every or record.run.design.weights
        if is_weighted and left < len(record.features) + 3 and 10 * left < record.rows:
            points.append(("doubtful", f"By their weights, its rows count only as {left:.2g} would: too few to trust."))
    if record.explained is not None:
        points.append(_fit(record, record.explained))
    if record.solved:
        return points + _validation(record, record.solved) + _rows_not_learned(record)
    return points + _predictions(record) + _tuning(record) + _rows_not_learned(record)


def _validation(record: RunRecord, solved: SolvedRecord) -> list[tuple[Trust, str]]:
    """Say how ``solve`` came by its penalty, and how well the lasso predicts sensors that it was not given."""
    asked, alpha = record.run.options["alpha"], f"{record.alpha:.4g}"
    text = f"Alpha is {alpha}, as given."
    if asked == "cv":
        text = f"Cross-validation over {solved.folds} folds of whole sensors chose alpha {alpha}."
    elif isinstance(asked, str):
        text = f'"{asked}" amounts to alpha {alpha} on standardised columns.'
    if solved.held_out_error is None:
        return [("good", f"{text} There is no other sensor's sum to test it on.")]
    error, deviation = solved.held_out_error, record.target_deviation or 0
    text += f" On sensors left out, the lasso's error is {error:.4g}, beside a deviation of {deviation:.4g}."
    points: list[tuple[Trust, str]] = [("good" if error < deviation else "doubtful", text)]
    for name, usual in quality.far_when_left_out(solved):
        text = f"{name} stands out: left out, its error is {solved.held_out_errors[name]:.3g}, and the others' "
        points.append(("doubtful", f"{text}{usual:.3g}. --without leaves a sensor's rows out."))
    return points


def _predictions(record: RunRecord) -> list[tuple[Trust, str]]:
    points: list[tuple[Trust, str]] = []
    options = record.run.options
    may_differ = options["fit-intercept"] and not (record.has_sensor_intercepts or options.get("tune"))
    has_scales = any(quality.other_scale(record, sensor) for sensor in record.sensors)
    standing_out, is_spoiled = quality.standing_out(record), quality.is_spoiled(record)
    may_differ = may_differ and not (is_spoiled or has_scales)
    anew = _in_a_new_run(record)
    whose = "its" if record.lasso_coef is UNSET else "that lasso's"
    if (errors := quality.comparison(record)) is not None:
        text = (
            f"On the latest {errors.rows:,} rows {whose} prediction error is {errors.model:.3g}, beside "
            f"{errors.last_value:.3g} for {forecasts.baseline(record.run)} "
            f"and {errors.mean:.3g} for each sensor's mean."
        )
        if horizon := forecasts.horizon_text(record.run):
            text += f" All three are forecasts for {horizon} ahead, from only what was known that long before."
        if record.tuned is not UNSET and record.tuned.outliers:
            text += " Any outliers count in all three."
        if may_differ and len(record.sensors) > 1 and errors.model > _WORSE_THAN_OWN_MEAN * errors.mean:
            text += f" If the sensors have offsets of their own, try --sensor-intercepts{anew}."
        elif errors.last_value < min(errors.model, errors.mean) and not (record.run.design.target_lags or standing_out):
            text += "" if is_spoiled else f" To predict, try --target-lags 1{anew}."
        points.append(("good" if errors.model < min(errors.last_value, errors.mean) else "doubtful", text))
    if caveat := forecasts.caveat(record):
        points.append(("doubtful", caveat))
    for sensor, usual in standing_out[: quality.MOST_NAMED]:
        error = sensor.prediction_error
        text = f"{sensor.name} stands out: its prediction error is {error:.3g}, and the others' {usual:.3g}."
        if (scale := quality.other_scale(record, sensor)) is not None:
            text += f" Its {record.target} varies {scale:.3g} times as much as theirs, so check its units."
        elif may_differ:
            text += f" If it has an offset, try --sensor-intercepts{anew}."
        points.append(("doubtful", text))
    for sensor, offset in quality.offsets(record)[: quality.MOST_NAMED]:
        points.append(("doubtful", f"{sensor.name} stands out: its intercept is {number(offset, 3)} from the others'."))
    return points


def _in_a_new_run(record: RunRecord) -> str:
    """Return the words for a flag that ``--resume`` would refuse. A run on files is simply repeated with it."""
    return " in a new run" if record.backlog is not None else ""


def _tuning(record: RunRecord) -> list[tuple[Trust, str]]:
    if (tuned := record.tuned) is UNSET or not record.rows:
        return []
    span = remembered_span(tuned.forgetting)
    text = f"It has chosen a memory of {span}, and set {counted(tuned.outliers, 'outlier')} aside."
    points: list[tuple[Trust, str]] = [("good" if tuned.outliers <= _MANY_OUTLIERS * record.rows else "doubtful", text)]
    if tuned.coverage is not None:
        text = (
            f"Its {tuned.nominal_coverage:.0%} intervals have held {tuned.coverage:.1%} of the rows, "
            f"and are now ±{tuned.half_width:.3g}."
        )
        points.append(("good" if tuned.coverage >= tuned.nominal_coverage - _LOW_COVERAGE else "doubtful", text))
    return points


def _rows_not_learned(record: RunRecord) -> list[tuple[Trust, str]]:
    points: list[tuple[Trust, str]] = []
    if losers := [sensor.name for sensor in record.sensors if sensor.lost_rows]:
        lost = counted(sum(sensor.lost_rows for sensor in record.sensors), "row")
        points.append(("bad", f"Lost before they could be learned: {lost} of {listed(losers)}."))
    if (waiting := record.backlog) is not None and record.state == "running":
        points.append(("good" if waiting[1] < _LONG_WAIT else "doubtful", f"Live sources have {backlog(*waiting)}."))
    elif waiting is not None and waiting[0] and not record.has_checkpoints:
        points.append(("bad", f"Read, and lost without a checkpoint: {counted(waiting[0], 'row')}."))
    elif waiting is not None and waiting[0]:
        points.append(("doubtful", f"Read, and not yet learned: {counted(waiting[0], 'row')}."))
    if malformed := sum(sensor.malformed for sensor in record.sensors):
        points.append(("doubtful", f"Skipped as malformed: {counted(malformed, 'row')}."))
    if skipped := sum(sensor.skipped for sensor in record.sensors) - malformed:
        share = skipped / (skipped + sum(sensor.rows for sensor in record.sensors))
        trust: Trust = "good" if share < 0.25 else "doubtful"
        cause = "a missing cell or lag, or a bad stamp" if record.run.design.time else "a missing cell or lag"
        points.append((trust, f"Skipped for {cause}: {counted(skipped, 'row')} ({share:.1%})."))
    if late := sum(sensor.late for sensor in record.sensors):
        fate = (
            "left out if their interval's mean had been learned"
            if record.run.timing.average
            else "learned all the same"
        )
        trust = "doubtful" if record.run.timing.average else "good"
        points.append((trust, f"Late for their instants, and {fate}: {counted(late, 'row')}."))
    return points


def _fate_of_lost_rows(record: RunRecord) -> str:
    if record.run.options["fusion"]:
        return "Only rows that had reached the centre count"
    pooled = [
        sensor for sensor in record.sensors if sensor.status == "lost" and sensor.name in (record.pooled_sensors or ())
    ]
    if pooled and all(sensor.kept_until is not None for sensor in pooled):
        kept = listed([f"{sensor.name} up to instant {sensor.kept_until:,}" for sensor in pooled])
        return f"Of those rows, only these still count: {kept}"
    if pooled:
        return "This estimate is from before the loss"
    return "Those rows do not count"


def _optimality(record: RunRecord, gap: float) -> tuple[Trust, str]:
    rows = _whose_rows(record)
    subject = "It" if record.lasso_coef is UNSET else "That lasso"
    if record.certified:
        return "good", f"{subject} is the optimum for {rows}, to a certified gap of {gap:.1e}."
    if record.gap_is_bound:
        return "doubtful", f"{subject} has not converged: the gap to the optimum for {rows} may be {gap:.1e}."
    whose = "Its" if record.lasso_coef is UNSET else "That lasso's"
    state = (
        f"{whose} scaled gradient for {rows} is down to"
        if record.converged
        else f"{subject} has not converged: its scaled gradient is"
    )
    cure = "A small --l2" if isinstance(record.run.options.get("alpha"), int | float) else "A numeric --alpha and --l2"
    return "doubtful", (
        f"{state} {gap:.1e}. That is no certificate: a column without a penalty leaves the distance from the "
        f"optimum unknown. {cure} would bound it."
    )


def _whose_rows(record: RunRecord) -> str:
    if record.run.options["fusion"] and record.lost:
        return "the rows that reached the centre"
    if any(sensor.forgotten_rows for sensor in record.sensors) and not record.lost:
        return "the rows that still count"
    if any(sensor.kept_until is not None and sensor.name in (record.pooled_sensors or ()) for sensor in record.sensors):
        return "the rows that still count"
    pooled = record.pooled_sensors or record.run.sensors
    return "the pooled rows" if len(pooled) == len(record.sensors) else f"the rows of {listed(pooled)} only"


def _fit(record: RunRecord, explained: float) -> tuple[Trust, str]:
    """Judge whether the model is of use, by how much it explains. The certificate says only that it is the optimum."""
    options = record.run.options
    whole = f"the {'variance' if options['fit-intercept'] else 'mean square'} of {record.target} in those rows"
    if record.has_sensor_intercepts:
        whole += ", about each sensor's own mean"
    if record.tuned is not UNSET:
        whole = whole.replace("in those rows", "in the rows that it remembers and believes")
    if explained >= _LITTLE_EXPLAINED:
        return "doubtful" if record.doubts else "good", f"It accounts for {explained:.1%} of {whole}."
    forgets = record.solved or options["forgetting"] != 1 or options.get("tune")
    tune = "--forgetting or --tune" if record.backlog is None else "--forgetting, or --tune in a new run"
    cure = "" if forgets else f" If the model changes with time, try {tune}."
    return "doubtful", f"It accounts for only {max(explained, 0):.1%} of {whole}.{cure}"
