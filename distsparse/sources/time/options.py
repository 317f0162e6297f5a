"""What the user has said about time. Stamps and durations are whole microseconds."""

import re
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Any

from distsparse.base.errors import InputError
from distsparse.combinations import refuse_conflicts

SECOND = 1_000_000
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
EPOCH = datetime(1970, 1, 1)
EARLIEST, LATEST = -719_160 * DAY, 2_932_890 * DAY  # These lie within the years 1 to 9999, which Python can write.
COUNT_UNITS = {"s": 6, "ms": 3, "us": 0, "ns": -3}  # Each unit is 10 to this power, in microseconds.
SPREADSHEET_DAYS = "excel"
_DURATION_UNITS = {"d": DAY, "h": HOUR, "min": 60 * SECOND, "s": SECOND, "ms": 1000}
# These are the mean lengths of the intervals that follow a zone's calendar.
CALENDAR_UNITS = {"day": DAY, "week": 7 * DAY, "month": 146_097 * DAY // 4800}
_SHORTEST, _LONGEST = 100, 36_525 * DAY  # with a shorter interval, its number would not be exact as a double


@dataclass(frozen=True)
class Timing:
    """The options for time. A run stores them by these names, and its design names the columns with the stamps."""

    time_format: str | None = None
    timezone: str | None = None
    repeated_hour: str | None = None  # This is "first" or "second", and counts where the rows' order does not tell.
    every: int | None = None  # Under ``calendar`` this is only a mean length. ``grid_of`` gives the bounds.
    half_life: int | None = None
    average: bool = False
    calendar: str | None = None  # This is "day", "week" or "month", if that was the value of --every.

    def __post_init__(self) -> None:
        self.zone()
        if self.time_format == "auto":  # This overrides a run's format in predict, or a configuration file's.
            object.__setattr__(self, "time_format", None)
        if self.time_format not in (None, *COUNT_UNITS, SPREADSHEET_DAYS) and "%" not in str(self.time_format):
            raise InputError(
                f'--time-format must be a pattern such as "%d/%m/%Y %H:%M", or s, ms, us, ns or {SPREADSHEET_DAYS}, '
                f"not {self.time_format!r}"
            )
        # predict mixes a run's timing with its own flags, so only the result can be checked.
        refuse_conflicts({name: bool(value) for name, value in vars(self).items()})

    def zone(self) -> tzinfo:
        if self.timezone is None or self.timezone.upper() in ("UTC", "GMT", "Z"):
            return UTC
        if match := re.fullmatch(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", self.timezone):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(-offset if match[1] == "-" else offset)
        import difflib
        import zoneinfo

        try:
            return zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            close = difflib.get_close_matches(self.timezone, sorted(zoneinfo.available_timezones()), 1, 0.5)
            example = close[0] if close else "Europe/Berlin"
            raise InputError(
                f"--timezone {self.timezone} is not known; give a name like {example}, or +01:00"
            ) from None

    def utc_days_warning(self) -> str | None:
        """Return a warning if --every is whole days of UTC, where the user probably means those of the zone."""
        zone = self.zone()
        if self.calendar or self.every not in (DAY, 7 * DAY) or zone.utcoffset(None) == timedelta():
            return None
        unit, start = ("day", "midnight") if self.every == DAY else ("week", "midnight before Thursday")
        return (
            f"intervals of --every {duration_text(self.every)} start at {start} in UTC, not in {self.timezone}; "
            f"for the {unit}s of the local calendar, start a new run with --every {unit}"
        )

    def by_flag(self) -> dict[str, str | bool | None]:
        """Return the options as a user would give them, under the flags' names."""
        durations = {name: duration_text(length) for name in ("every", "half_life") if (length := getattr(self, name))}
        options = {**asdict(self), **durations}  # vars() would lack the fields that an older file does not have.
        options["every"] = options.pop("calendar") or options["every"]
        return {name.replace("_", "-"): value for name, value in options.items()}


def calendar_unit(text: str | None) -> str | None:
    """Return the unit of the calendar that a value of --every names, or None if it names none."""
    unit = (text or "").strip().lower()
    return unit if unit in CALENDAR_UNITS else None


def parse_every(text: str | None) -> dict[str, Any]:
    """Return the fields of a ``Timing`` that a value of --every sets."""
    if unit := calendar_unit(text):
        return {"every": CALENDAR_UNITS[unit], "calendar": unit}
    return {"every": parse_duration("--every", text, ", or day, week or month"), "calendar": None}


def parse_duration(flag: str, text: str | None, others: str = "") -> int | None:
    """Return a duration's length. ``others`` tells the user what else the flag takes."""
    if text is None:
        return None
    match = re.fullmatch(r"\s*([0-9]{1,12}(?:\.[0-9]{1,12})?) ?([a-z]+)\s*", text)
    if match is None or match[2] not in _DURATION_UNITS:
        raise InputError(f"{flag} must be a duration such as 500ms, 10s, 15min, 6h or 7d{others}, not {text!r}")
    length = Decimal(match[1]) * _DURATION_UNITS[match[2]]
    if length % 1 or not _SHORTEST <= length <= _LONGEST:
        raise InputError(f"{flag} must be whole microseconds, from 0.1ms to 100 years, not {text}")
    return int(length)


def duration_text(length: int) -> str:
    unit = next((unit for unit, size in _DURATION_UNITS.items() if length % size == 0), "ms")
    return f"{Decimal(length) / _DURATION_UNITS[unit]:f}{unit}"


def iso(stamp: int) -> str:
    """Write a stamp in ISO 8601 UTC, with a fraction of a second only if there is one."""
    moment = EPOCH + timedelta(microseconds=min(max(stamp, EARLIEST), LATEST))
    return f"{moment.isoformat(timespec='auto' if stamp % 1000 or not stamp % SECOND else 'milliseconds')}Z"


def seconds_of(time: str) -> float:
    """Return the seconds since 1970 of a time that ``iso`` wrote."""
    return datetime.fromisoformat(time).timestamp()
