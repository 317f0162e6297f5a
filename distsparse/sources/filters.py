"""The filters that a source's chunks pass through, in their order."""

from collections.abc import Callable, Sequence

from distsparse.sources.columns import Design
from distsparse.sources.inspection import Inspected, Inspection
from distsparse.sources.long_table import OneSensor
from distsparse.sources.shapes.mixing import MixingWatch
from distsparse.sources.source import Source
from distsparse.sources.time.carry import carried_columns
from distsparse.sources.time.options import Timing
from distsparse.sources.time.ordered import stamped


def filtered(
    source: Source,
    design: Design,
    timing: Timing,
    missing: Sequence[str],
    sensor: str,
    inspection: Inspection,
    notify: Callable[[str], None],
    watch: Callable[[], None] = lambda: None,
    inspects: bool = True,
) -> Source:
    """Wrap a source so that it gives only this ``sensor``'s rows of a long table, inspected, and with any stamps.

    ``watch`` is called now and then during long work. Unless it ``inspects``, the caller gives the rows to
    ``inspection``, after a filter of its own.
    """
    mixing = MixingWatch(source, design, sensor, inspection.mixed, watch) if timing.average else None
    own = None if design.sensor is None else OneSensor(source, sensor, notify)
    source = Inspected(own or source, inspection) if inspects else own or source
    if not (design.time or timing.every):
        return source
    timed = stamped(source, design.time, timing, missing, notify, watch)
    timed.carried = carried_columns(design)
    timed.quantities = len(design.inputs) + 1 if design.pivot else 0
    if own is not None:
        own.see_others = timed.see_other_rows
    if mixing is not None:
        timed.see_rows = mixing.see
    return timed
