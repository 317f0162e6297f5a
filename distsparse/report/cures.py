"""The commands and flags that warnings offer. Each must work for the run that it is offered to, as it is written.

A run on files can be repeated with other flags. One with a live source cannot, so its cures go through ``--resume``
and ``forget``.
"""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from distsparse.base.errors import listed
from distsparse.report.record import RunRecord
from distsparse.sources.columns import ColumnSelection, folded, names_argument
from distsparse.sources.doubts import Doubt
from distsparse.sources.time.options import SECOND, iso, seconds_of

_RANGES_OF_ROOM = 3  # An advised bound leaves the true values so many times their range to grow into.


@dataclass(frozen=True)
class Cures:
    selection: ColumnSelection  # the columns that the user has asked for
    record: RunRecord | None = None  # This is None where nothing is learned, as in ``predict``.
    folder: Path = Path()  # the run's --out

    @property
    def is_live(self) -> bool:
        return self.record is not None and any(sensor.journal for sensor in self.record.sensors)

    def to_pass(self, flags: str) -> str:
        """Return the advice to pass these flags, which ``--resume`` must be able to take."""
        return f"stop the run, and with --resume pass {flags}" if self.is_live else f"pass {flags}"

    def to_start_with(self, flags: str) -> str:
        """Return the advice to pass flags that ``--resume`` would refuse."""
        return f"{'start a new run' if self.is_live else 'start over'}, and pass {flags}"

    def leaving_out(self, columns: Sequence[str]) -> str:
        """Return the advice that leaves out these features. It repeats any --ignore, which it would replace."""
        selection, record, gone = self.selection, self.record, set(map(folded, columns))
        features = selection.features if record is None else record.run.design.inputs
        kept = [name for name in features or () if folded(name) not in gone]
        if features is not None and not kept:
            return "start a new run with other --features"
        flags = f"--ignore {names_argument([*selection.ignore, *columns])}"
        if selection.features is not None:
            flags = f"--features {names_argument(kept)}"
        return self.to_pass(flags) if record is None or record.can_drop_features else self.to_start_with(flags)

    def missing(self, codes: Sequence[str]) -> str:
        """Return --missing for these codes. Under ``--resume`` they replace the stored ones, so those are repeated."""
        earlier = self.record.missing if self.record is not None and self.is_live else []
        return _repeated("--missing", [*earlier, *codes])

    def ranges(self, doubts: Sequence[Doubt]) -> str:
        """Return --range for the run's present ranges, and for one that keeps out each of these far values."""
        earlier = [] if self.record is None else self.record.ranges
        bounds = [f"{doubt.column}={_bound(doubt.value, *doubt.rest)}" for doubt in doubts if doubt.rest is not None]
        return _repeated("--range", [*earlier, *bounds])

    def forgetting(self, names: Sequence[str], since: int | None) -> str:
        """Return the advice that takes these sensors' rows out of the model, from a time in microseconds or all."""
        record = self.record
        assert record is not None
        # ``forget`` may refuse a time that no checkpoint is from before.
        first = record.first_checkpoint if record.has_checkpoints else None
        if since is not None and (first is None or since // SECOND < seconds_of(first)):
            since = None
        if record.run.options["fusion"] and len(record.sensors) > 1:  # The centre has added up the sensors' rows.
            if not record.has_checkpoints:
                return "start a new run"
            if since is not None:
                return f"run `{forget_command(self.folder, since)}` (this forgets all sensors' rows since then)"
            return (
                f"run `{forget_command(self.folder, None)} --since 1970-01-02` (this forgets all rows of all sensors)"
            )
        commands = " && ".join(forget_command(self.folder, since, name) for name in names)
        return f"run `{commands}`" + (f" (this forgets all rows of {listed(names)})" if since is None else "")


def forget_command(folder: Path, since: int | None, name: str | None = None) -> str:
    """Return a ``forget`` to paste into a shell. ``since`` is in microseconds, and is rounded down to a second."""
    option = [] if since is None else ["--since", iso(since - since % SECOND)]
    # A folder or a name that starts with a dash must not be taken for a flag.
    path = f"./{folder}" if str(folder).startswith("-") else str(folder)
    rest = option if name is None else [*option, "--", name] if name.startswith("-") else [name, *option]
    return shlex.join(["distsparse", "forget", path, *rest])


def _repeated(flag: str, values: Sequence[str]) -> str:
    return " ".join(f"{flag} {shlex.quote(value)}" for value in dict.fromkeys(values))


def _bound(value: float, low: float, high: float) -> str:
    """Return LOW: or :HIGH, with a round number between the far value and the rest of its column."""
    end = high if value > high else low
    room = abs(value - end) / 2
    room = min(room, _RANGES_OF_ROOM * (high - low)) or room
    if not 0 < room / 2 < math.inf:  # No sound sensor calls such a value far.
        return ":"
    bound = round(end + math.copysign(room, value - end), -math.floor(math.log10(room / 2)))
    text = repr(bound + 0.0).removesuffix(".0")
    return f":{text}" if value > high else f"{text}:"
