"""Words for how far ahead a run predicts, and for a run whose lags only look like a forecast's."""

from distsparse.report.record import Manifest, RunRecord
from distsparse.sources.time.options import Timing, duration_text

_FEWEST_INSTANTS = 20
_IN_STEP = 0.9  # Live sensors are in step if one of them has a row in at least this share of the instants.


def horizon_text(run: Manifest) -> str | None:
    """Return the run's horizon for a reader, such as "6 rows" or "6h", or None if it has none."""
    count, timing = run.design.horizon, run.timing
    if not count:
        return None
    if timing.every and not timing.calendar:
        return duration_text(count * timing.every)
    return f"{count:,} {timing.calendar or 'row'}{'s' * (count > 1)}"


def other_steps_warning(run: Manifest, timing: Timing) -> str | None:
    """Return a warning if ``predict`` with this timing would count the horizon in other steps than the run did."""
    was = run.timing
    is_same = timing.average and (timing.every, timing.calendar) == (was.every, was.calendar)
    if not (run.design.horizon and was.average) or is_same:
        return None
    steps = f"intervals of --every {timing.by_flag()['every']}" if timing.average else "rows"
    return (
        f"the run forecasts {horizon_text(run)} ahead, in intervals of --every {was.by_flag()['every']}, but here its "
        f"horizon and lags count {steps}; the model holds only if those are as far apart"
    )


def baseline(run: Manifest) -> str:
    """Return the name of the guess that the model is compared with."""
    horizon = horizon_text(run)
    return f"repeating the value of {horizon} earlier" if horizon else "repeating the last value"


def caveat(record: RunRecord) -> str | None:
    """Return a sentence on why the run's errors may be lower than those of a forecast in use, or None."""
    if reason := _why_no_forecast(record.run):
        return f"Without --horizon, {reason}."
    most_rows = max((sensor.taken_rows for sensor in record.sensors), default=0)
    is_by_arrival = record.backlog is not None and not record.run.timing.every and record.instants >= _FEWEST_INSTANTS
    if record.run.design.horizon and is_by_arrival and most_rows < _IN_STEP * record.instants:
        return (
            "The live sensors' rows arrive apart and make instants of their own, so the estimate that predicts a row "
            "is newer than its columns, and the errors may be too low. Use --every and --average in a new run."
        )
    return None


def _why_no_forecast(run: Manifest) -> str | None:
    """Return why the errors are no forecast's, if the lags suggest that the user takes them for one."""
    design = run.design
    if design.horizon or not design.inputs or (nearest := design.input_lags[0]) <= 1:
        return None
    if design.target_lags:
        cause = f"--lags starts at {nearest}, but --target-lags at 1"
    else:
        cause = f"the nearest lag is {nearest}, but the estimate that predicts a row has learned the one before"
    return f"this run's errors are no forecast's for {nearest} ahead: {cause}"


def no_forecast_warning(run: Manifest) -> str | None:
    """Return that reason with the way to an honest forecast, or None if there is no such reason."""
    if (reason := _why_no_forecast(run)) is None:
        return None
    lags = run.design.input_lags
    if run.design.target_lags:  # No flags give these columns with a horizon, since one of them is too recent.
        return f"{reason}; to forecast, start a new run with --horizon, which shifts both"
    flags = f"--horizon {lags[0]} --lags 0:{len(lags) - 1}"
    if run.timing.every and not run.timing.average:
        flags += " --average"
    elif run.options.get("rows-per-instant", 1) > 1:
        flags += " --rows-per-instant 1"
    return f"{reason}; for a forecast from the same columns, start a new run with {flags}"
