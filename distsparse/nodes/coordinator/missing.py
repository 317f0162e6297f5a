"""The message for a source that a sensor cannot find, with what only the coordinator knows: hosts and other sources."""

import os
import re
from collections.abc import Sequence
from pathlib import PurePath

from distsparse.nodes.coordinator.roster import Member
from distsparse.nodes.messages import Failed
from distsparse.sources.schemes import is_remote

EXPANDED_ON_ONE_HOST = (
    "a pattern finds only the files of the host where it is typed, so name each source, in the order of the ranks, "
    "as in data/s{1..12}.csv"
)


def is_unmatched_pattern(source: str) -> bool:
    """Return whether the source looks like a pattern that matched nothing, which a shell passes on as it is."""
    return bool(re.search(r"[*?]|\[.+\]", source)) and not (is_remote(source) or os.path.lexists(source))


def explain_missing(failed: Failed, member: Member, members: Sequence[Member], spans_hosts: bool) -> str:
    """Return the message for a missing source of a sensor that the coordinator has started."""
    assert failed.missing is not None
    assert member.join is not None
    source = member.source or ""
    host = member.join.host
    is_pattern = is_unmatched_pattern(source)
    meant = failed.similar and PurePath(source).parent / failed.similar
    is_guess_wrong = is_pattern or any(PurePath(other.source or "") == meant for other in members)
    text = failed.missing if is_guess_wrong else failed.text
    if not spans_hosts:
        return text
    cure = "each source must be on the host of its rank, and rank k reads the k-th"
    if text == failed.missing:
        text += f"; {EXPANDED_ON_ONE_HOST if is_pattern else cure}"
    return f"rank {members.index(member) + 1} on {host}: {text}"
