"""Deciding when a live source's fault has begun and when it is over. docs/monitoring.md describes the alarms.

A source that has stopped makes its sensor send nothing, so the ages are counted here, from the last news.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from distsparse.base.clock import Clock
from distsparse.base.errors import listed, printable
from distsparse.nodes.messages import Doubts
from distsparse.report.alarms import Alarm
from distsparse.report.cures import Cures
from distsparse.report.record import Command, RunRecord, SensorRecord
from distsparse.report.sensor_metrics import LiveMetrics
from distsparse.report.wording import duration, number
from distsparse.sources.ranges import excludes
from distsparse.sources.symptoms import Symptom
from distsparse.sources.time.options import SECOND, iso, seconds_of

_TIMEOUTS_OF_PATIENCE = 3  # A source may be down or silent for so many times --timeout.
_GAPS_OF_PATIENCE = 10  # It may also be silent for so many of its usual gaps. launch/alerts.yml has the same number.
# A column's leap is an alarm if the sensor's error grows by the first factor, within so many learned rows. The alarm is
# over when the error is back within the second.
_ERROR_GROWTH, _NORMAL_ERROR, _ROWS_TO_CONFIRM = 3.0, 2.0, 200


class Change(NamedTuple):
    """An alarm that has begun, or that is over."""

    alarm: Alarm
    ending: str | None = None  # This tells the user that it is over.


@dataclass
class _Source:
    """What is known of one live source. The times are by ``Clock.now``."""

    heard_at: float  # Its sensor has been in touch, and the source has been up, since then.
    usable_at: float  # Its last usable row came then, or else it was first heard of then.
    down_at: float = math.inf
    skipped: int = 0  # The sensor had skipped so many rows at the news of its last usable one.
    news: Doubts | None = None
    leaps: dict[Symptom, int] = field(default_factory=dict)  # Each can become an alarm until so many rows are taken.


class AlarmKeeper:
    def __init__(self, record: RunRecord, cures: Cures, timeout: float, clock: Clock) -> None:
        self._record, self._cures, self._clock = record, cures, clock
        self._patience = _TIMEOUTS_OF_PATIENCE * timeout
        self._sources: dict[str, _Source] = {}
        self._forgotten: list[tuple[str, Alarm]] = []  # ``forget`` has settled these sensors' alarms.
        self.due_at = math.inf  # An alarm begins then unless there is news.

    def arrived(self, sensor: SensorRecord) -> None:
        """Give a sensor that has been away the time to tell of the rows that it has got meanwhile."""
        if (source := self._sources.get(sensor.name)) is not None:
            source.heard_at = self._clock.now()

    def take_metrics(self, sensor: SensorRecord, metrics: LiveMetrics) -> None:
        source, now = self._source_of(sensor), self._clock.now()
        if metrics.source_up and source.down_at < math.inf:
            source.heard_at = now
        source.down_at = math.inf if metrics.source_up else min(source.down_at, now)
        if (age := metrics.last_row_age_seconds) is not None:
            if now - age > source.usable_at + 0.1:  # Anything less is the jitter of the messages.
                source.skipped = sensor.skipped
            source.usable_at = now - age
            sensor.last_row_time = self._time_of(source.usable_at)

    def take_symptoms(self, sensor: SensorRecord, news: Doubts) -> None:
        if not news.reader:
            return
        source = self._source_of(sensor)
        deadline = sensor.taken_rows + sensor.waiting + _ROWS_TO_CONFIRM
        source.news = news
        source.leaps = {one: source.leaps.get(one, deadline) for one in news.symptoms if one.kind == "rescaled"}

    def take_forget(self, command: Command) -> None:
        """Settle the alarms of leaps whose rows are forgotten. The user may have meant the new units to stay."""
        for sensor in self._record.sensors:
            for alarm in sensor.alarms if sensor.name in command.reached else ():
                if alarm.kind == "rescaled" and (command.since or 0) <= (alarm.since or 0):
                    self._forgotten.append((sensor.name, alarm))

    def update(self) -> list[Change]:
        """Bring the record's ages and alarms up to date, and return what has changed among the alarms."""
        changes, now = [], self._clock.now()
        self.due_at = math.inf
        for sensor in self._record.sensors:
            if (source := self._sources.get(sensor.name)) is not None:
                sensor.last_row_age_seconds = round(max(now - source.usable_at, 0), 2)
            if sensor.status == "retired":
                alarms = []
            elif source is None or sensor.is_away:
                continue
            else:
                alarms = list(self._of_columns(sensor, source))
                alarms += self._of_supply(sensor, source, is_explained=any(a.kind == "missing" for a in alarms))
            changes += [Change(one, self._ending(sensor, one, alarms)) for one in sensor.alarms if one not in alarms]
            changes += [Change(one) for one in alarms if one not in sensor.alarms]
            sensor.alarms = alarms
            self._forgotten = [(name, one) for name, one in self._forgotten if name != sensor.name]
        return changes

    def _source_of(self, sensor: SensorRecord) -> _Source:
        if sensor.name not in self._sources:
            now, age = self._clock.now(), 0.0
            with contextlib.suppress(ValueError):  # An earlier coordinator may have noted the time.
                age = max(self._clock.stamp() / SECOND - seconds_of(sensor.last_row_time or ""), 0)
            self._sources[sensor.name] = _Source(now, now - age, skipped=sensor.skipped)
        return self._sources[sensor.name]

    def _time_of(self, at: float) -> str:
        """Return a time of ``Clock.now`` as a time of day, to the second."""
        return iso(round(self._clock.stamp() / SECOND - (self._clock.now() - at)) * SECOND)

    def _of_supply(self, sensor: SensorRecord, source: _Source, is_explained: bool) -> Iterator[Alarm]:
        """Yield the alarm of a source that is down or silent, unless another alarm explains the silence."""
        known = {alarm.kind: alarm for alarm in sensor.alarms}
        name, gap = printable(sensor.name), sensor.usual_gap_seconds
        alarm_at = max(source.down_at, source.heard_at) + self._patience
        if source.down_at < math.inf and ("down" in known or self._has_come(alarm_at)):
            yield known.get("down") or Alarm(
                "down",
                f"the source of {name} has been down since {self._time_of(source.down_at)}: "
                "its broker cannot be reached, or its pipe has been closed",
            )
        elif gap is not None and not is_explained:
            silent_at = source.usable_at + max(self._patience, _GAPS_OF_PATIENCE * gap)
            if self._has_come(silent_at if "silent" in known else max(silent_at, source.heard_at + self._patience)):
                skipped = sensor.skipped - source.skipped
                cause = f"{skipped:,} have been skipped since" if skipped > 1 else "check what writes to its source"
                yield known.get("silent") or Alarm(
                    "silent",
                    f"{name} has had no usable row since {self._time_of(source.usable_at)}, and used to have one "
                    f"within {duration(gap)}; {cause}",
                )

    def _has_come(self, at: float) -> bool:
        """Return whether this time has come. If not, have ``due_at`` wait for it."""
        if at <= self._clock.now():
            return True
        self.due_at = min(self.due_at, at)
        return False

    def _of_columns(self, sensor: SensorRecord, source: _Source) -> Iterator[Alarm]:
        news, columns = source.news, self._record.run.design.columns
        known = {alarm.kind: alarm for alarm in sensor.alarms if alarm.columns and set(alarm.columns) <= set(columns)}
        if news is None:
            yield from known.values()
            return
        for kind in ("missing", "stuck"):
            symptom, alarm = next((one for one in news.symptoms if one.kind == kind), None), known.get(kind)
            if symptom is not None:
                is_known = alarm is not None and alarm.columns == symptom.columns
                yield alarm if alarm and is_known else self._alarm_for(sensor, symptom)
            # A sensor that has been restarted knows nothing of the column's past, and so shows no symptom.
            elif alarm and (news.unvaried is None or all(columns.index(c) in news.unvaried for c in alarm.columns)):
                yield alarm
        if (alarm := known.get("rescaled")) is None:
            yield from self._confirmed_leap(sensor, source, news.reader)
        elif self._leap_lasts(sensor, source, alarm, news.reader):
            yield alarm
        else:
            source.leaps = dict.fromkeys(source.leaps, -1)

    def _confirmed_leap(self, sensor: SensorRecord, source: _Source, reader: str) -> Iterator[Alarm]:
        """Yield an alarm if the error has grown since a leap. Where the model still holds, the units are the same."""
        leaps = [leap for leap, deadline in source.leaps.items() if sensor.taken_rows <= deadline]
        usual, latest = sensor.usual_error, sensor.latest_error
        if leaps and usual is not None and latest is not None and latest > _ERROR_GROWTH * usual:
            leaps.sort(key=lambda leap: -max(leap.value, 1 / (leap.value or 1)))
            columns, since = tuple(leap.columns[0] for leap in leaps), min(leap.since for leap in leaps)
            alarm = self._alarm_for(sensor, Symptom("rescaled", columns, since, leaps[0].value))
            yield Alarm(alarm.kind, alarm.text, columns, since, usual, reader)

    def _leap_lasts(self, sensor: SensorRecord, source: _Source, alarm: Alarm, reader: str) -> bool:
        is_back = reader == alarm.reader and not any(leap.columns[0] in alarm.columns for leap in source.leaps)
        errors = (sensor.latest_error, sensor.prediction_error)
        fits_again = all(error is not None and error <= _NORMAL_ERROR * alarm.usual_error for error in errors)
        return not (is_back or fits_again or (sensor.name, alarm) in self._forgotten)

    def _alarm_for(self, sensor: SensorRecord, symptom: Symptom) -> Alarm:
        design, columns = self._record.run.design, symptom.columns
        names, since = listed(columns), iso(symptom.since - symptom.since % SECOND)
        forget = f"to take out what was learned, {self._cures.forgetting([sensor.name], symptom.since)}"
        if symptom.kind == "missing":
            ranges = self._record.ranges
            has_range = any(excludes(ranges, name, end) for name in columns for end in (-math.inf, math.inf))
            text = (
                f"{sensor.name} has had no {names}{' within --range' if has_range else ''} since {since}, so its rows "
                "are skipped. If a key was renamed, give it its old name back"
            )
            if set(columns) <= set(design.inputs):
                text += f". To go on without, {self._cures.leaving_out(columns)}"
        elif symptom.kind == "stuck":
            what = f"{names} = {number(symptom.value)}" if len(columns) == 1 else f"one reading of {names}"
            text = f"{sensor.name} has repeated {what} since {since}. If it is stuck, mend it, and then, {forget}"
        else:
            factor = f"{symptom.value:,.2g}" if symptom.value < 100 else f"{float(f'{symptom.value:.2g}'):,.0f}"
            others = f" (with {listed(columns[1:])})" if len(columns) > 1 else ""
            text = (
                f"{columns[0]}{others} of {sensor.name} has leapt to about {factor} times its size soon after {since}, "
                f"and the model no longer fits there. If its units have changed, change them back, and then, {forget}"
            )
        return Alarm(symptom.kind, printable(text), columns, symptom.since)

    def _ending(self, sensor: SensorRecord, alarm: Alarm, present: list[Alarm]) -> str:
        """Return the words for the end of an alarm, or nothing if another one or a retirement takes its place."""
        kinds = {other.kind for other in present}
        is_replaced = alarm.kind in kinds or (alarm.kind == "silent" and bool(kinds & {"down", "missing"}))
        if is_replaced or sensor.status == "retired":
            return ""
        names, name = listed(alarm.columns), sensor.name
        text = {
            "down": f"the source of {name} is up again",
            "silent": f"{name} has usable rows again",
            "missing": f"{name} no longer skips rows for want of {names}",
            "stuck": f"{name} no longer repeats {names}",
            "rescaled": f"the leap of {names} at {name} is over",
        }[alarm.kind]
        text += f", at {self._time_of(self._clock.now())}"
        if alarm.spoils_model and (name, alarm) not in self._forgotten:
            text += f"; to take out what was learned meanwhile, {self._cures.forgetting([name], alarm.since)}"
        return printable(text)
