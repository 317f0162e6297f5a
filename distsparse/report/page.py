"""report.html, built from a run's files alone. Its size does not grow with the length of the run."""

import contextlib
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from msgspec import UNSET

from distsparse.base.arrays import Reals, Values
from distsparse.base.errors import listed, printable
from distsparse.base.files import replacing
from distsparse.report import charts, quality, wording
from distsparse.report.calendar_axis import CalendarAxis, coverage
from distsparse.report.charts import chart
from distsparse.report.folder import Folder
from distsparse.report.record import RunRecord
from distsparse.report.tables import metric_names, sample_lines

_POINTS_A_CURVE = 400
_COLOURED, _SHOWN, _FOLDED_AWAY = 8, 20, 500  # how many coefficients get a colour, a row, or a row behind a click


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
    return _template().render(
        live=live,
        record=record,
        finding=wording.finding(record),
        verdicts=wording.verdicts(record),
        shown=coefficients[:_SHOWN],
        folded=coefficients[_SHOWN:],
        n_nonzero=len(nonzero),
        coloured=_COLOURED,
        intercept=values[-1],
        intercept_label=wording.intercept_label(record),
        settings=_settings(record),
        errors=quality.comparison(record),
        standing_out=[sensor.name for sensor, _ in quality.standing_out(record)],
        offsets=[sensor.name for sensor, _ in quality.offsets(record)],
        is_refit=record.lasso_coef is not UNSET,
        paths=_paths(folder, record, nonzero[:_SHOWN]),
        charts=_metric_charts(folder, record),
        time_span=wording.time_span(record),
        coverage=coverage(record),
        network=charts.network_drawing(record),
    )


def render_waiting_page() -> str:
    return _template().render(live=True, record=None)


def _settings(record: RunRecord) -> dict[str, Any]:
    options = record.run.options
    tuned = ("tune", "memories", "no-robust", "fit-intercept", "rows-per-instant", "fusion")
    names = tuned if options.get("tune") else options
    return {name: options[name] for name in names if options.get(name) is not None}


def _paths(folder: Folder, record: RunRecord, columns: list[int]) -> charts.Chart | None:
    table = _read(folder.coefficients, [0, *(k + 1 for k in columns)])
    is_complex = record.values.dtype.kind == "c"
    # In the data's units, a column with large values would have a small coefficient and a flat line.
    deviations = record.sizes[columns] / np.abs(record.values[columns])
    series = list(((np.abs(table) if is_complex else table.real)[:, 1:] * deviations).T)
    axis = "time in UTC" if record.time else "instant"
    scale = "" if record.effects is None else ", each times its column's deviation"
    caption = f"{'Moduli of the' if is_complex else 'The'} coefficients above{scale}, by {axis}."
    if record.lasso_coef is not UNSET:
        caption += " These are the lasso's, before the refit."
    return chart("Their paths", caption, table[:, 0].real, series, CalendarAxis.of(record), wide=True)


def _metric_charts(folder: Folder, record: RunRecord) -> list[charts.Chart]:
    names = metric_names(record.run.options)
    column: dict[str, Reals] = dict(zip(names, _read(folder.metrics, list(range(len(names)))).real.T, strict=True))
    wanted = [
        ("gap", "Gap", wording.gap_meaning(record), True),
        ("prediction_error", "Prediction error", "Root mean square, of rows not yet learned.", False),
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


def _read(path: Path, columns: list[int]) -> Values:
    rows = []
    for cells in sample_lines(path, _POINTS_A_CURVE):
        with contextlib.suppress(ValueError, IndexError):  # The line may have been edited, or be half written.
            rows.append([int(cells[0]), *(complex(cells[k] or "nan") for k in columns[1:])])
    return np.array(rows, complex).reshape(-1, len(columns))


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("distsparse.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=wording.number,
        bytes=wording.byte_count,
        duration=wording.duration,
        text=printable,
        listed=listed,
        count="{:,}".format,
    )
    environment.globals.update(left=charts.LEFT, bottom=charts.BOTTOM)
    return environment.get_template("page.html")
