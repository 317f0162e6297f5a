"""The faults of a live source that last for a while: each is warned of when it begins, and withdrawn when it ends."""

from typing import Literal, TypeAlias, get_args

import msgspec

# The names are stored in estimate.json, and are the values of a label that launch/alerts.yml asks for.
Kind: TypeAlias = Literal["down", "silent", "missing", "stuck", "rescaled"]
KINDS: tuple[Kind, ...] = get_args(Kind)


class Alarm(msgspec.Struct, frozen=True, omit_defaults=True):
    """One fault of one sensor's source, for as long as it lasts."""

    kind: Kind
    text: str  # the warning, with its cure
    columns: tuple[str, ...] = ()
    since: int | None = None  # No row from before this time, in microseconds since 1970, is affected.
    # Only a rescaled column sets these: the sensor's error before the leap, and the pass that has found it.
    usual_error: float = 0.0
    reader: str = ""

    @property
    def spoils_model(self) -> bool:
        """Whether wrong values are being learned, which raises the errors of sound sensors too."""
        return self.kind in ("stuck", "rescaled")
