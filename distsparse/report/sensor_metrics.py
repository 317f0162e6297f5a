"""The figures that a run keeps about each sensor, each declared once.

A field here travels from the sensor, is a key of its entry in estimate.json, and outlasts --resume. One with a
``Series`` is also served to Prometheus. To add a figure, declare it here and have the sensor fill it in.
"""

from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, TypeAlias

import msgspec
from msgspec import Meta

Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**53)]
Size: TypeAlias = Annotated[float, Meta(ge=0, le=1e308)]


class Series(NamedTuple):
    """How Prometheus gets a figure. Its name follows ``distsparse_sensor_``."""

    kind: Literal["counter", "gauge"]
    name: str
    meaning: str
    if_unknown: float | None = None  # With None, a sensor whose figure is not known has no sample.


class Totals(msgspec.Struct, array_like=True, kw_only=True):
    """A sensor's figures at one instant, which it sends after each round."""

    rows: Annotated[Count, Series("counter", "rows", "Rows learned")] = 0
    skipped: Annotated[Count, Series("counter", "skipped_rows", "Incomplete or malformed rows")] = 0
    forgotten_rows: Annotated[Count, Series("counter", "forgotten_rows", "Rows taken out of the model again")] = 0
    taken_rows: Count = 0  # The sensor has taken so many rows of its source: learned, skipped or forgotten.
    late: Annotated[Count, Series("counter", "late_rows", "Rows that came after their instant")] = 0
    bytes_sent: Annotated[Count, Series("counter", "sent_bytes", "Payload handed to the transport")] = 0
    collectives: Count = msgspec.field(default=0, name="rounds")  # The stored key keeps its released name.
    # The three errors are root mean squares over the latest ``scored_rows``. They are those of the model, of repeating
    # the target of the row before, and of the mean of the targets so far.
    prediction_error: Annotated[Size | None, Series("gauge", "prediction_error", "On its latest rows")] = None
    last_value_error: Size | None = None
    mean_error: Size | None = None
    scored_rows: Count = 0
    # These two are the model's errors in blocks of rows: a low one of the last 2,000 rows, and that of the last 50.
    usual_error: Size | None = None
    latest_error: Size | None = None


class LiveMetrics(msgspec.Struct, array_like=True, kw_only=True):
    """A live source's figures, which its sensor sends when they have changed, also between rounds."""

    waiting: Annotated[Count, Series("gauge", "waiting_rows", "Rows read but not learned")] = 0
    # A file has None here.
    seconds_behind: Annotated[Size | None, Series("gauge", "behind_seconds", "The age of the oldest of them", 0)] = None
    lost_rows: Annotated[Count, Series("counter", "lost_rows", "Rows that are known to be lost")] = 0
    malformed: Count = 0  # These rows are also counted among those skipped.
    source_up: Annotated[bool, Series("gauge", "source_up", "0 while its broker is away, or its pipe is closed")] = True
    # A sensor sends None for these two until it knows them, and a file never has them.
    last_row_age_seconds: Annotated[
        Size | None, Series("gauge", "last_row_age_seconds", "The time since its last usable row", 0)
    ] = None
    usual_gap_seconds: Annotated[
        Size | None, Series("gauge", "usual_gap_seconds", "The longest time between usable rows that is usual")
    ] = None
    wrong_clock_rows: Annotated[Count, Series("counter", "wrong_clock_rows", "Rows skipped for a wrong clock")] = 0
    # No journal keeps this count. So a sensor sends only what is new, and the coordinator adds that up.
    repeats: Annotated[Count, Series("counter", "repeats", "Messages dropped because a broker sent them again")] = 0


class HostMetrics(msgspec.Struct, kw_only=True):
    """The figures about a sensor's host, which the coordinator fills in. Only a run with a live source reads clocks."""

    clock_offset_seconds: Annotated[
        float | None, Series("gauge", "clock_offset_seconds", "Its host's clock less the coordinator's")
    ] = None
    disk_up: Annotated[bool, Series("gauge", "disk_up", "0 while its disk refuses its writes")] = True


_FIELDS = [field for kind in (Totals, LiveMetrics, HostMetrics) for field in msgspec.structs.fields(kind)]
METRICS = [field.name for field in _FIELDS]
SERIES = {
    field.name: note
    for field in _FIELDS
    for note in getattr(field.type, "__metadata__", ())
    if isinstance(note, Series)
}

# estimate.json has all figures side by side. Python cannot give a Struct such bases, so that type is built here.
if TYPE_CHECKING:

    class SensorMetrics(Totals, LiveMetrics, HostMetrics): ...

else:
    SensorMetrics = msgspec.defstruct(
        "SensorMetrics",
        [(field.name, field.type, msgspec.field(default=field.default, name=field.encode_name)) for field in _FIELDS],
        kw_only=True,
    )


def copy_metrics(source: Totals | LiveMetrics, target: SensorMetrics) -> None:
    """Give the target each figure that the source has and knows."""
    for name in METRICS:
        if (value := getattr(source, name, None)) is not None:
            setattr(target, name, value)
