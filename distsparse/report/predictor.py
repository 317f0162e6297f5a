"""The command ``predict``: a run's estimate applied to a new source, row by row and in bounded memory."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from distsparse.base.arrays import Indices, Values, interval
from distsparse.base.errors import InputError, listed
from distsparse.jit.compiler import call_before_compiling, compiling_notice
from distsparse.report.doubts import sentences
from distsparse.report.record import RunRecord
from distsparse.report.tables import header_line, number_line
from distsparse.report.wording import counted, remembered_span
from distsparse.sources.columns import ColumnIndex, ColumnSelection, Design
from distsparse.sources.doubts import Doubt, newest_first
from distsparse.sources.factory import open_files, open_source
from distsparse.sources.filters import filtered
from distsparse.sources.formats.options import TextFormat
from distsparse.sources.formats.reader import design_chunks, is_live, label_of
from distsparse.sources.inspection import Inspection
from distsparse.sources.lags import history_of, lagged, with_waves
from distsparse.sources.long_table import sensors_in
from distsparse.sources.ranges import Ranges, check_columns, replaced
from distsparse.sources.source import Source
from distsparse.sources.time.grid import grid_of
from distsparse.sources.time.intervals import IntervalBatcher
from distsparse.sources.time.options import Timing, iso
from distsparse.sources.time.ordered import StampedSource
from distsparse.sources.time.spacing import Spacing

_CELLS_AT_ONCE = 1 << 20
_HEADER = b"row,prediction"
_BOUNDS = b",lower,upper"
_WAIT_SECONDS = 0.5  # One call waits this long for a live source, so that Ctrl-C is noticed.


class _LaggedRows(NamedTuple):
    numbers: Indices  # each row's number in the source, or under --average among the means
    features: Values
    targets: Values
    stamps: Indices  # empty without --time; under --average, the ends of the intervals
    are_future: bool = False  # These rows lie past the source's end.


def _steps_ahead(horizon: int, most: int) -> Iterator[Indices]:
    """Yield the numbers from 1 to ``horizon``, at ``most`` so many at a time."""
    for first in range(1, horizon + 1, most):
        yield np.arange(first, min(first + most, horizon + 1))


def check_replaceable(path: Path) -> None:
    """Raise if ``path`` holds anything but earlier predictions. Those can be made again, but other data cannot."""
    with contextlib.suppress(OSError):  # such an error is reported later, when the file is written
        if path.is_file():
            with path.open("rb") as stream:
                start = stream.readline(100).removesuffix(b"\n").removesuffix(b",sensor").removesuffix(b",time")
            if path.stat().st_size and start.removesuffix(_BOUNDS) != _HEADER:
                raise InputError(f"{path} exists, and holds no predictions; choose another --out, or pass --overwrite")


class Predictor:
    def __init__(
        self,
        record: RunRecord,
        path: str,
        text: TextFormat,
        time: tuple[str, ...],
        timing: Timing,
        tell: Callable[[str], None],
        sensor: str | None = None,
    ) -> None:
        """Prepare to read ``path``. ``time`` and ``timing`` are the run's, unless flags have changed them."""
        self._record = record
        self._path = path
        self._timing = timing
        self._tell = tell
        weights = record.run.design.weights if timing.average else None  # Only a mean depends on them.
        self._design = design = replace(record.run.design, time=time, weights=weights)
        self._selection = ColumnSelection(
            design.target, design.inputs, time=time, sensor=design.sensor, pivot=design.pivot, stored=(*design.columns,)
        )
        self._text = self._text_format(
            text.over(TextFormat(missing=tuple(record.missing), skip_damaged=record.reading.skip_damaged))
        )
        check_columns(text.ranges, design.columns)
        self._ranges = Ranges(replaced(record.ranges, text.ranges), design.columns)
        self._intercepts = {one.name: one.own_intercept for one in record.sensors if record.has_sensor_intercepts}
        if sensor is not None and self._intercepts.get(sensor) is None:
            known = [name for name, intercept in self._intercepts.items() if intercept is not None]
            cause = f"only {listed(known, 20)} have one" if known else "the run had no --sensor-intercepts"
            if len(similar := [name for name in known if sensor.lower() in name.lower()]) == 1:
                cause = f"did you mean {similar[0]}?"
            raise InputError(f"--sensor {sensor}: it has no intercept of its own; {cause}")
        self._sensor = sensor
        self._doubts: list[Doubt] = []
        self._rows = self._scored = self._covered = 0
        self._squared_error = 0.0

    def write(self, out: BinaryIO) -> None:
        """Write a CSV line for each row of the source, and after --horizon for as many rows past its end.

        If the source has the target too, tell the user the error.
        """
        call_before_compiling(lambda: self._tell(compiling_notice()))
        with contextlib.closing(self._open()) as source:
            while (columns := source.columns(_WAIT_SECONDS)) is None:
                pass
            index = ColumnIndex(source.label, columns)
            self._design = design = self._design_for(index, source.live) if columns else self._design
            if design.cycles.waves and not (design.time or source.live):
                raise InputError(f"{source.label}: the run's --cycles need stamps; name their column with --time")
            if columns:
                index.indices([*design.inputs, *design.texts, *([design.target] if design.target_lags else [])])
            time = b",time" if design.time or self._timing.average else b""
            bounds = _BOUNDS if self._record.tuned else b""
            out.write(_HEADER + bounds + time + (b",sensor\n" if design.sensor else b"\n"))
            if history_of(design) and not design.time:
                self._doubts += newest_first(source.label, columns)
            if columns and design.sensor is None:
                self._write_rows(source, out, "")
        if columns and design.sensor is not None:
            for name in sensors_in([self._path], self._text, self._selection, self._tell):
                with contextlib.closing(self._open()) as source:
                    self._write_rows(source, out, name)
        self._sum_up()

    def _open(self) -> Source:
        selection = replace(self._selection, features=(*self._design.inputs, *self._record.reading.ignore))
        return open_source([self._path], self._text, selection, self._tell, self._timing.average)

    def _text_format(self, given: TextFormat) -> TextFormat:
        """Add the run's flags for text files to ``given``, if they fit this file.

        It may have been saved in another way.
        """
        reading = self._record.reading
        design = replace(self._design, time=(), sensor=None)
        as_in_run = given.over(TextFormat(reading.delimiter, reading.decimal, reading.encoding, reading.header))
        if as_in_run == given or is_live(self._path):
            return given
        selection = replace(self._selection, features=(*design.inputs, *reading.ignore))
        try:
            with contextlib.closing(open_files([self._path], as_in_run, selection, joins=True)) as trial:
                # A fault in the first chunk is raised after it.
                chunks = list(itertools.islice(design_chunks(trial, "", design, needs_target=False), 2))
        except InputError:
            return given
        return as_in_run if chunks else given

    def _design_for(self, index: ColumnIndex, live: bool) -> Design:
        """Return the design without the stamps and sensors' names that this source need not have.

        They are needed only where a prediction takes more than one row, a sensor's own intercept, or --cycles.
        """
        design = self._design
        takes_several = self._timing.average or history_of(design) > 0
        has_stamps = all(map(index.matches, design.time))
        # A live source is answered row by row, in the order of arrival.
        does_without = live or not (takes_several or has_stamps)
        if does_without and not (self._timing.average or design.cycles.waves or (design.horizon and has_stamps)):
            design = replace(design, time=())
        by_sensor = takes_several or (bool(self._intercepts) and self._sensor is None and not live)
        return design if by_sensor and design.sensor and index.matches(design.sensor) else replace(design, sensor=None)

    def _values_for(self, name: str) -> Values:
        """Return the coefficients and then the intercept with which to predict this sensor's rows."""
        values = (self._record.tuned or self._record).values
        name = self._sensor or name
        if (own := self._intercepts.get(name)) is not None:
            return np.append(values[:-1], own)
        if self._intercepts:
            cure = f"the run had no rows of {name}" if name else "for one sensor's own, pass --sensor NAME"
            self._tell(f"warning: this uses the mean of the sensors' intercepts; {cure}")
        return values

    def _write_rows(self, source: Source, out: BinaryIO, name: str) -> None:
        design = self._design
        values = self._values_for(name)
        used = np.flatnonzero(values[:-1])  # A missing cell in an unused column must not make the prediction NaN.
        inspection = Inspection(label_of(self._path), [*design.inputs, design.target])
        inspection.limits = self._ranges
        source.start(design, needs_target=False)
        timing = (
            self._timing if self._timing.average else replace(self._timing, every=None, calendar=None, half_life=None)
        )
        source = filtered(source, design, timing, self._text.missing, name, inspection, self._tell)
        sensor = [header_line([name]).strip()] if design.sensor else []
        for rows in self._means(source) if timing.average else self._single_rows(source):
            predictions = rows.features[:, used] @ values[used] + values[-1]
            columns = [rows.numbers.tolist(), predictions.tolist()]
            if tuned := self._record.tuned:
                columns += [bound.tolist() for bound in interval(predictions, tuned.half_width)]
                misses = predictions - rows.targets
                self._covered += int((np.maximum(abs(misses.real), abs(misses.imag)) <= tuned.half_width).sum())
            if design.time or timing.average:
                columns.append(map(iso, rows.stamps.tolist()) if len(rows.stamps) else [""] * len(predictions))
            out.write("".join(number_line([*cells, *sensor]) for cells in zip(*columns, strict=True)).encode())
            out.flush()
            residuals = np.abs(predictions - rows.targets)
            self._rows += 0 if rows.are_future else len(residuals)
            self._scored += int(np.isfinite(residuals).sum())
            self._squared_error += float(np.nansum(residuals**2))
        self._doubts += inspection.far_values()

    def _single_rows(self, source: Source) -> Iterator[_LaggedRows]:
        design = self._design
        history = history_of(self._design)
        count = 0
        past = np.full((history, len(design.columns)), np.nan)  # the rows that the next ones' lags reach back to
        step = _CELLS_AT_ONCE // design.n_features + 1
        spacing = Spacing(design.cycles.timezone)
        last_stamp: Indices = np.zeros(0, np.int64)
        while not source.ended:
            if (chunk := source.next_chunk(_WAIT_SECONDS)) is None:
                continue
            for start in range(0, len(chunk.values), step):
                part = chunk.take(slice(start, start + step))
                part = part._replace(values=self._ranges.applied(part.values))
                window = np.concatenate([past, part.values])
                past = window[len(window) - history :]
                numbers = part.numbers if design.time else count + 1 + np.arange(len(part.values))
                count, last_stamp = max(count, int(numbers.max())), part.stamps[-1:]
                spacing.add(part.stamps)
                features = with_waves(lagged(window, design), design, part.stamps)
                yield _LaggedRows(numbers, features, part.values[:, -1], part.stamps)
        # The rows past the end have no cells of their own, and their lags reach only rows that the source has given.
        for ahead in _steps_ahead(design.horizon if count else 0, step):
            window = np.concatenate([past, np.full((len(ahead), len(design.columns)), np.nan)])
            past = window[len(ahead) :]
            stamps = spacing.later(last_stamp, ahead)
            features = with_waves(lagged(window, design), design, stamps)
            stamps = last_stamp[:0] if stamps is None else stamps
            yield _LaggedRows(count + ahead, features, window[history:, -1], stamps, are_future=True)

    def _means(self, source: Source) -> Iterator[_LaggedRows]:
        design = self._design
        timing = self._timing
        count = 0
        assert isinstance(source, StampedSource)
        batcher = IntervalBatcher(source, design, timing, forgetting=1, wait=0, notify=self._tell)
        batcher.ranges = self._ranges
        grid, step = grid_of(timing), _CELLS_AT_ONCE // design.n_features + 1
        while not batcher.ended:
            if not batcher.offer(step):
                batcher.listen(0 if source.ended else _WAIT_SECONDS)
                continue
            intervals, features, values = batcher.take_all()
            numbers, targets = count + 1 + np.arange(len(values)), values[:, len(design.inputs)]
            yield _LaggedRows(numbers, features, targets, grid.starts(intervals + 1))
            count += len(values)
        if (last := batcher.position.last) is not None:
            for ahead in _steps_ahead(design.horizon, step):
                features, targets = batcher.features_of_empty(last + ahead), np.full(len(ahead), np.nan)
                yield _LaggedRows(count + ahead, features, targets, grid.starts(last + ahead + 1), are_future=True)

    def _sum_up(self) -> None:
        for warning in sentences(self._doubts, ColumnSelection()).values():
            self._tell(f"warning: {warning}")
        record, tuned = self._record, self._record.tuned
        if tuned and tuned.forgetting < 1 and self._rows * (1 - tuned.forgetting) > 1:
            span = remembered_span(tuned.forgetting)
            self._tell(
                f"warning: the run found that the model changes, and kept {span}; its predictions "
                f"and intervals hold for about as long, and here are {counted(self._rows, 'row')}. For a model that "
                "is to last, run with --memories 1"
            )
        if self._scored:
            baseline = ""
            error = math.sqrt(self._squared_error / self._scored)
            if tuned:
                baseline = f"; the {tuned.nominal_coverage:.0%} intervals hold {self._covered / self._scored:.1%}"
            elif record.target_deviation is not None:
                baseline = f"; in the run, {record.target} had a deviation of {record.target_deviation:.6g}"
            self._tell(f"root mean square error {error:.6g} over {counted(self._scored, 'row')}{baseline}")
