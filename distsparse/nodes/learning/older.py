"""The older checkpoints, or copies, of one sensor, for ``forget --since`` to go back to.

They are thinned so that, of two neighbours, one is at most twice as old as the other. Ageing only brings that ratio
closer to 1, so going back by any time loses at most twice that time. A year takes about 30 files.
"""

import contextlib
import math
import re
from pathlib import Path

from distsparse.base.files import make_folder, writing
from distsparse.report.folder import OLDER

MOST_BYTES = 10**9  # Beyond this, the file that is missed least is dropped, and going back may lose more.


class OlderFiles:
    def __init__(self, folder: Path, prefix: str, suffix: str) -> None:
        """``folder`` holds the present files. An older one has its time between ``prefix`` and ``suffix``."""
        self._folder, self._prefix, self._suffix = folder / OLDER, prefix, suffix

    def files(self) -> list[tuple[int, Path]]:
        """Return each file's time and path, the newest first."""
        pattern = re.compile(rf"{re.escape(self._prefix)}(-?\d+){re.escape(self._suffix)}")
        matches = ((pattern.fullmatch(path.name), path) for path in self._folder.glob(f"{self._prefix}*"))
        return sorted(((int(match[1]), path) for match, path in matches if match), reverse=True)

    def path_for(self, time: int) -> Path:
        with writing(self._folder):
            make_folder(self._folder)
        return self._folder / f"{self._prefix}{time}{self._suffix}"

    def thin(self, now: int) -> None:
        files = self.files()
        sizes = {path: path.stat().st_size for _, path in files}
        while files:
            ratio, at = _least_missed([max(now - time, 1) for time, _ in files])
            if ratio > 2 and sum(sizes.values()) <= MOST_BYTES:
                return
            _, path = files.pop(at)
            del sizes[path]
            with contextlib.suppress(OSError):
                path.unlink()


def _least_missed(ages: list[int]) -> tuple[float, int]:
    """Return the least ratio of ages that dropping a file would leave between its neighbours, and that file's index.

    The newest and the oldest go last. Of files that would leave equal ratios, the older goes first.
    """
    inner = ((ages[at + 1] / ages[at - 1], -at) for at in range(1, len(ages) - 1))
    ratio, at = min(inner, default=(math.inf, 1 - len(ages)))
    return ratio, -at
