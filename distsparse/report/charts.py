"""The geometry of the page's charts and of its network drawing. The template turns it into SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distsparse.base.arrays import Reals
from distsparse.network.topology import grid_width
from distsparse.report.calendar_axis import CalendarAxis
from distsparse.report.record import RunRecord, SensorRecord

LEFT, TOP, BOTTOM = 52, 8, 24  # margins, in the units of the drawing
_SMALLEST_SHOWN = 1e-16  # A logarithmic axis goes no lower than this.
_MOST_LINKS_DRAWN = 400


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    width: int
    height: int
    curves: list[str]  # for each curve, the "points" attribute of an SVG polyline
    x_ticks: list[tuple[float, str]]  # each tick's coordinate and label
    y_ticks: list[tuple[float, str]]
    mark: float | None = None  # the coordinate of an upright line


@dataclass(frozen=True)
class PenaltyAxis:
    """A logarithmic axis on which alpha falls from left to right. A place on it counts hundredths of a decade."""

    largest: float

    def place_of(self, alphas: Reals) -> Reals:
        return np.asarray(100 * np.log10(self.largest / alphas))

    def ticks(self, last: float, most: int) -> list[tuple[float, str]]:
        top = math.floor(math.log10(self.largest))
        alphas = np.outer(10.0 ** np.arange(top, top - last / 100 - 1, -1), [3, 1] if most > 4 else [1]).ravel()
        return [(at, f"{alpha:g}") for at, alpha in zip(self.place_of(alphas), alphas, strict=True) if 0 <= at <= last]


def chart(
    title: str,
    caption: str,
    instants: Reals,
    series: Sequence[Reals],
    axis: CalendarAxis | PenaltyAxis | None,
    log: bool = False,
    wide: bool = False,
    mark: float | None = None,
) -> Chart | None:
    """Return a chart with a curve for each series, or None if there is nothing to draw. NaN is left out."""
    series = [np.log10(np.maximum(values, _SMALLEST_SHOWN)) if log else values for values in series]
    known = np.concatenate([np.zeros(0), *(values[np.isfinite(values)] for values in series)])
    if not len(known):
        return None
    width, height = (940, 300) if wide else (450, 190)
    if not log:
        # The first few estimates may be wild enough to flatten all the rest, so the first tenth does not set the scale.
        settled = np.concatenate([values[np.isfinite(values)][len(values) // 10 :] for values in series])
        limit = 2 * np.abs(settled).max(initial=0) or np.inf
        known = np.clip(np.append(known, 0), -limit, limit)
    y_ticks = _ticks(known.min(), known.max(), whole=log)
    x_ticks = _ticks(0, instants.max(), whole=True)
    last = max(instants.max(), 1)

    def x_of(instant: float) -> float:
        return round(LEFT + instant / last * (width - LEFT - 24), 1)

    def y_of(value: float) -> float:
        share = min(max((y_ticks[-1] - value) / (y_ticks[-1] - y_ticks[0]), 0), 1)
        return round(TOP + share * (height - TOP - BOTTOM), 1)

    curves = []
    for values in series:
        points = [f"{x_of(t):g},{y_of(v):g}" for t, v in zip(instants, values, strict=True) if math.isfinite(v)]
        if len(points) == 1:  # a polyline needs two points to show even a dot
            points.append(points[0])
        curves.append(" ".join(points))
    x_labels = [(x_of(tick), f"{tick:,.0f}") for tick in x_ticks if tick <= last]
    if axis is not None:
        x_labels = [(x_of(tick), label) for tick, label in axis.ticks(last, most=8 if wide else 4)]
    # Adding 0 turns −0.0 into 0.0.
    y_labels = [(y_of(tick), f"1e{tick:.0f}" if log else _label(tick + 0)) for tick in y_ticks]
    return Chart(title, caption, width, height, curves, x_labels, y_labels, None if mark is None else x_of(mark))


def _label(tick: float) -> str:
    return f"{tick:,.0f}" if 1000 <= abs(tick) < 1e6 else f"{tick:.3g}"


def _ticks(low: float, high: float, whole: bool) -> list[float]:
    """Return three to six evenly spaced numbers that span the range. With ``whole``, they are whole numbers."""
    rough = max((high - low) / 5, 1.0 if whole or high == low else 0.0)
    power = 10 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = math.floor(low / step)
    return [k * step for k in range(first, max(math.ceil(high / step), first + 1) + 1)]


@dataclass(frozen=True)
class Drawing:
    """The sensors and their links, in a square whose side is ``size``."""

    size: int
    nodes: list[tuple[float, float, SensorRecord]]
    links: list[tuple[float, float, float, float, bool]]  # x and y of both ends, and whether it is out of use
    has_centre: bool  # whether there is a fusion centre, in the middle
    links_left_out: bool  # whether the links are too many to draw


def network_drawing(record: RunRecord) -> Drawing:
    size = 420
    count = len(record.sensors)
    fusion = bool(record.run.options["fusion"])
    points = _layout(record)
    if count > 1 and not fusion:
        points = points - (points.min(axis=0) + points.max(axis=0)) / 2
    middle = size / 2
    points = (middle + points * (middle - 28) / (np.abs(points).max() or 1)).round(1)
    nodes = [(x, y, sensor) for (x, y), sensor in zip(points.tolist(), record.sensors, strict=True)]
    if fusion:
        spokes = [(x, y, middle, middle, sensor.is_away) for x, y, sensor in nodes]
        return Drawing(size, nodes, spokes, has_centre=True, links_left_out=False)

    edges = record.run.edges  # None if every pair is linked
    n_links = count * (count - 1) // 2 if edges is None else len(edges)
    if n_links > _MOST_LINKS_DRAWN:
        return Drawing(size, nodes, [], has_centre=False, links_left_out=True)
    if edges is None:
        edges = [(a, b) for b in range(count) for a in range(b)]
    names = record.run.sensors
    cut = set(record.cut_links)
    lost = [sensor.is_away for sensor in record.sensors]
    links = [(*nodes[a][:2], *nodes[b][:2], lost[a] or lost[b] or (names[a], names[b]) in cut) for a, b in edges]
    return Drawing(size, nodes, links, has_centre=False, links_left_out=False)


def _layout(record: RunRecord) -> Reals:
    """Return each sensor's x and y, at any scale: its real position if all are known, or else on a grid or a circle."""
    count = len(record.sensors)
    positions = [sensor.position for sensor in record.sensors]
    if all(isinstance(position, list) for position in positions):
        # Positions may have any number of coordinates, so pad or cut them to two. In SVG, y points down.
        padded = np.column_stack([np.array(positions, float), np.zeros((count, 2))])
        return np.asarray(padded[:, :2] * [1, -1])
    if record.run.topology == "grid":
        rows, columns = np.divmod(np.arange(count), grid_width(count))
        return np.column_stack([columns, rows]).astype(float)
    hubs = 1 if record.run.topology == "star" else 0  # a star's first sensor goes in the middle
    angles = 2 * np.pi * np.arange(count - hubs) / max(count - hubs, 1)
    return np.vstack([np.zeros((hubs, 2)), np.column_stack([np.sin(angles), -np.cos(angles)])])
