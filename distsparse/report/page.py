"""report.html, built from a run's files alone. Its size does not grow with the length of the run."""

import contextlib
import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from msgspec import UNSET

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import listed, printable
from distsparse.base.files import replacing
from distsparse.jit.cache import CodeCache
from distsparse.report import charts, forecasts, quality, wording
from distsparse.report.calendar_axis import CalendarAxis, coverage
from distsparse.report.charts import chart
from distsparse.report.folder import Folder
from distsparse.report.record import RunRecord
from distsparse.report.tables import PATH_COLUMNS, metric_names, sample_lines
from distsparse.report.verdicts import verdicts
from distsparse.settings import SELF_TUNED_PENALTIES

_POINTS_A_CURVE = 400
_COLOURED, _SHOWN, _FOLDED_AWAY = 8, 20, 500  # how many coefficients get a colour, a row, or a row behind a click
_SENSORS_DRAWN = 50


def write_page(folder: Folder) -> None:
    page = render_page(folder, live=False)
    with replacing(folder.page) as stream:
        stream.write(page.encode())


def render_page(folder: Folder, live: bool) -> str:
    record = folder.read_record()
    nonzero = record.nonzero
    values = record.values
    shares = record.sizes / (record.sizes.max() or 1.0)
    coefficients = [(record.features[k], values[k], shares[k]) for k in nonzero[:_FOLDED_AWAY]]
    if record.solved:
        paths, further = _penalty_charts(folder, record, nonzero[:_SHOWN])
        standing_out = [name for name, _ in quality.far_when_left_out(record.solved)]
    else:
        paths, further = _paths(folder, record, nonzero[:_SHOWN]), _metric_charts(folder, record)
        standing_out = [sensor.name for sensor, _ in quality.standing_out(record)]
    return _template("solved.html" if record.solved else "page.html").render(
        live=live,
        record=record,
        finding=wording.finding(record),
        verdicts=verdicts(record),
        shown=coefficients[:_SHOWN],
        folded=coefficients[_SHOWN:],
        n_nonzero=len(nonzero),
        coloured=_COLOURED,
        intercept=values[-1],
        intercept_label=wording.intercept_label(record),
        settings=_settings(record),
        errors=quality.comparison(record),
        baseline=forecasts.baseline(record.run),
        horizon=forecasts.horizon_text(record.run),
        standing_out=standing_out,
        offsets=[sensor.name for sensor, _ in quality.offsets(record)],
        is_refit=record.lasso_coef is not UNSET,
        paths=paths,
        charts=further,
        sensor_errors=None if record.solved else _sensor_errors(record),
        time_span=wording.time_span(record),
        coverage=None if record.solved else coverage(record),
        network=charts.network_drawing(record),
    )


def render_waiting_page() -> str:
    return _template("page.html").render(live=True, record=None)


def _settings(record: RunRecord) -> dict[str, Any]:
    design = record.run.design
    options = {**record.run.options, "horizon": design.horizon or None, "cycles": design.cycles.text or None}
    tuned = ("tune", "memories", "no-robust", "fit-intercept", "rows-per-instant", "fusion", "horizon", "cycles")
    if record.solved:
        return {name: value for name, value in options.items() if name != "fusion" and value is not None}
    names = tuned if options.get("tune") else options
    return {name: options[name] for name in names if options.get(name) is not None}


def _paths(folder: Folder, record: RunRecord, columns: list[int]) -> charts.Chart | None:
    table = _read(folder.coefficients, [0, *(k + 1 for k in columns)])
    is_complex = record.values.dtype.kind == "c"
    series = _scaled(table[:, 1:], record, columns)
    axis = "time in UTC" if record.time else "instant"
    scale = "" if record.effects is None else ", each times its column's deviation"
    caption = f"{'Moduli of the' if is_complex else 'The'} coefficients above{scale}, by {axis}."
    if record.lasso_coef is not UNSET:
        caption += " These are the lasso's, before the refit."
    return chart("Their paths", caption, table[:, 0].real, series, CalendarAxis.of(record), wide=True)


def _scaled(coefficients: Values, record: RunRecord, columns: list[int]) -> list[Reals]:
    """Return a curve for each column. In the data's units, one with large values would have a flat line."""
    deviations = record.sizes[columns] / np.abs(record.values[columns])
    return list(((np.abs(coefficients) if record.values.dtype.kind == "c" else coefficients.real) * deviations).T)


def _penalty_charts(
    folder: Folder, record: RunRecord, columns: list[int]
) -> tuple[charts.Chart | None, list[charts.Chart]]:
    """Return the charts of path.csv: that of the coefficients, and if there were folds that of the held-out error."""
    table = _read(folder.penalty_path, [0, 1, *(k + len(PATH_COLUMNS) for k in columns)])
    if not len(table := table[table[:, 0].real > 0]):
        return None, []
    axis = charts.PenaltyAxis(table[:, 0].real.max())
    places = axis.place_of(table[:, 0].real)
    mark = float(axis.place_of(np.array(record.alpha))) if record.alpha else -1.0
    is_marked = 0 <= mark <= places.max() + 1e-6
    by_alpha = "by alpha" + (", on standardised columns" if record.run.options["alpha"] in SELF_TUNED_PENALTIES else "")
    by_alpha += ". The dashed line is the alpha in use." if is_marked else "."
    moduli = "moduli" if record.values.dtype.kind == "c" else "coefficients"
    wanted = [
        ("The path", f"The lasso's {moduli} for the columns above, each times its column's deviation, {by_alpha}"),
        ("Held-out error", f"Root mean square on the sensors that were left out in turn, {by_alpha}"),
    ]
    path, errors = (
        chart(title, caption, places, series, axis, wide=True, mark=mark if is_marked else None)
        for (title, caption), series in zip(
            wanted, (_scaled(table[:, 2:], record, columns), [table[:, 1].real]), strict=True
        )
    )
    return path, [errors] if errors else []


def _metric_charts(folder: Folder, record: RunRecord) -> list[charts.Chart]:
    names = metric_names(record.run.options)
    column: dict[str, Reals] = dict(zip(names, _read(folder.metrics, list(range(len(names)))).real.T, strict=True))
    horizon = forecasts.horizon_text(record.run)
    predicted = f"forecasts for {horizon} ahead" if horizon else "rows not yet learned"
    wanted = [
        ("gap", "Gap", wording.gap_meaning(record), True),
        ("prediction_error", "Prediction error", f"Root mean square, of {predicted}.", False),
        ("truth_error", "Error against the truth", "As a share of the truth's length.", True),
        ("regret", "Dynamic regret", "The summed cost of not holding the optimum.", False),
        ("disagreement", "Disagreement", "The furthest node's distance from the mean of all.", True),
        ("nonzeros", "Nonzero coefficients", "How many columns are in use.", False),
    ]
    if "forgetting" in column:
        with np.errstate(divide="ignore"):
            column["memory"] = np.minimum(1 / (1 - column["forgetting"]), column["instant"])
        column["coverage"] = 100 * column["coverage"]
        wanted += [
            ("memory", "Chosen memory", "In instants, up to all so far.", True),
            ("outliers", "Outliers", "How many rows have been set aside so far.", False),
            ("coverage", "Coverage", "The percentage of rows so far inside their intervals.", False),
        ]
    instants = column["instant"]
    calendar = CalendarAxis.of(record)
    drawn = (chart(title, caption, instants, [column[name]], calendar, log) for name, title, caption, log in wanted)
    return [one for one in drawn if one is not None]


def _sensor_errors(record: RunRecord) -> tuple[charts.Chart, list[str]] | None:
    """Return the chart of each sensor's error, and its curves' names. Among many, the worst come first."""
    sensors = [sensor for sensor in record.sensors if sensor.errors]
    if len(sensors) < 2:  # The chart of the pooled error is the same.
        return None
    length = max(len(sensor.errors) for sensor in sensors)
    table = np.array([[*sensor.errors, *[None] * (length - len(sensor.errors))] for sensor in sensors], float)
    order = np.arange(len(sensors))
    caption = "Root mean square, of rows not yet learned."
    if len(sensors) > _COLOURED:
        recent = np.nan_to_num(table[:, length // 10 :]).max(axis=1)  # All start with large errors.
        order = np.argsort(-recent, kind="stable")[:_SENSORS_DRAWN]
        caption += f" The {_COLOURED} with the highest peaks are named."
    instants = np.minimum(record.error_stretch * np.arange(1.0, length + 1), record.instants)
    drawn = chart("Each sensor's error", caption, instants, list(table[order]), CalendarAxis.of(record), True, True)
    return None if drawn is None else (drawn, [sensors[k].name for k in order])


def _read(path: Path, columns: list[int]) -> Values:
    rows = []
    for cells in sample_lines(path, _POINTS_A_CURVE):
        with contextlib.suppress(ValueError, IndexError):  # The line may have been edited, or be half written.
            rows.append([float(cells[0]), *(complex(cells[k] or "nan") for k in columns[1:])])
    return np.array(rows, complex).reshape(-1, len(columns))


class _CompiledTemplates(jinja2.BytecodeCache):
    """Compiling the templates takes longer than filling them in, so their code is kept beside the machine code."""

    def __init__(self) -> None:
        self._cache = CodeCache()
        # Jinja checks the template's text and Python's version. Its own version and the options here matter as well.
        self._tag = hashlib.sha256(jinja2.__version__.encode() + Path(__file__).read_bytes()).hexdigest()[:16]

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        bucket.bytecode_from_string(self._cache.read(f"page_{self._tag}_{bucket.checksum}") or b"")

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        self._cache.write(f"page_{self._tag}_{bucket.checksum}", bucket.bytecode_to_string())


@cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("distsparse.report", "templates"),
        bytecode_cache=_CompiledTemplates(),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=wording.number,
        bytes=wording.byte_count,
        duration=wording.duration,
        moment=wording.moment,
        text=printable,
        listed=listed,
        count="{:,}".format,
    )
    environment.globals.update(left=charts.LEFT, bottom=charts.BOTTOM)
    return environment.get_template(name)
