"""How figures and a result's parts are put into words, for the terminal, the page and warnings alike."""

from msgspec import UNSET

from distsparse.report.record import RunRecord


def number(value: complex, digits: int = 7) -> str:
    return f"{value.real:.{digits}g}{value.imag:+.{digits}g}j" if value.imag else f"{value.real:.{digits}g}"


def byte_count(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"


def duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.{int(seconds < 10)}f} s"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes} min {seconds} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def backlog(rows: int, seconds: float) -> str:
    return f"{counted(rows, 'row')} waiting" + (f" for up to {duration(seconds)}" if rows else "")


def moment(time: str) -> str:
    """Turn an ISO 8601 time into one for a reader, such as "2025-03-04 10:15 UTC"."""
    return time.removesuffix("Z").replace("T", " ").removesuffix(":00") + " UTC"


def remembered_span(forgetting: float) -> str:
    return "all rows" if forgetting == 1 else f"about the last {1 / (1 - forgetting):,.0f} instants"


def time_span(record: RunRecord) -> str | None:
    timing = record.run.timing.by_flag()
    if record.start is None or record.time is None:
        return None
    ageing = f", and a row's weight halves in {timing['half-life']}" if timing["half-life"] else ""
    rows = " A row is a sensor's mean over one of them." if timing["average"] else ""
    span = f"from {moment(record.start).removesuffix(' UTC')} to {moment(record.time)}"
    every = f"one {timing['every']} in {timing['timezone'] or 'UTC'}" if record.run.timing.calendar else timing["every"]
    return f"Instants of {every} run {span}{ageing}.{rows}"


def finding(record: RunRecord) -> str:
    if not record.rows:
        return "No row has been learned."
    offered = len(record.features) - (len(record.solved.unused) if record.solved else 0)
    columns = f"{len(record.nonzero):,} of {counted(offered, 'column')}"
    rows = f"{counted(record.rows, 'row')} of {counted(len(record.pooled_sensors or record.sensors), 'sensor')}"
    forgets = record.tuned is not UNSET and record.tuned.forgetting < 1
    verb = "explains" if 1 in (len(record.nonzero), offered) else "explain"
    return f"{columns} {verb} {record.target}{' now, after' if forgets else ', from'} {rows}."


def intercept_label(record: RunRecord) -> str:
    return "(mean intercept)" if record.has_sensor_intercepts else "(intercept)"


def gap_meaning(record: RunRecord) -> str:
    """Return the caption of the gap's chart. It must hold for all instants, whether or not their gap is a bound."""
    if record.run.options.get("adaptive") or record.run.design.unpenalized or not record.gap_is_bound:
        return "Where a column has no penalty and there is no ridge, a norm of the gradient that bounds nothing."
    return "Bounds the objective's excess over the optimum."


def how_to_resume(record: RunRecord) -> str:
    saved = record.checkpoint_instant
    if not (saved or record.has_checkpoints):
        return "it kept no checkpoint"
    if saved == record.instants:
        return "run it again with --resume to go on"
    if saved == 0:
        return "no checkpoint is known to be on disk, so --resume may have to start again"
    checkpoint = "its last checkpoint" if saved is None else f"the checkpoint of instant {saved:,}"
    return f"run it again with --resume to go on from {checkpoint}"
