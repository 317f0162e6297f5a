"""Finding or making a sensor's journal beside its checkpoints, and starting the feed that fills it."""

import contextlib
import os
import secrets
import tempfile
from pathlib import Path

from distsparse.base.errors import WriteError
from distsparse.base.files import file_stem, lock_folder
from distsparse.nodes.config import RunConfig
from distsparse.nodes.messages import Job
from distsparse.sources.live.feed import Feed, Notices
from distsparse.sources.live.journal import Journal
from distsparse.sources.live.pipe_feed import PipeFeed
from distsparse.sources.schemes import remote_source


def open_journal(folder: Path, job: Job, config: RunConfig, notices: Notices) -> Journal:
    stem = file_stem(job.name)
    if config.checkpoint_every is not None:
        try:
            found = sorted(folder.glob(f"{stem}.{job.run}.*.journal"))
            if not found and job.takes_over and (unused := _never_learned_from(folder, stem)):
                found = [unused.rename(path_for_run(unused, job.run))]
            return Journal(found[0] if found else folder / _new_name(stem, job.run), config.journal_limit)
        except WriteError as error:
            if found or error.lacks_room:
                raise
            # Only the command ``sensor`` has that flag.
            cure = "start it again with a --checkpoint-dir" if job.is_guest else "start a new run with an --out"
            notices.warn(f"{error}, so {job.name} would lose rows in a restart; {cure} that it can write to")
    return Journal(Path(tempfile.gettempdir(), _new_name(stem, job.run)), config.journal_limit, durable=False)


def start_feed(source: str, journal: Journal, config: RunConfig, notices: Notices) -> Feed:
    if remote := remote_source(source):
        feed = remote.feed(journal, notices, config.mqtt_ca, config.timeout, bool(config.selection.time))
    else:
        feed = PipeFeed(source, config.text.encoding, journal, notices)
    feed.start()
    return feed


def path_for_run(path: Path, run: str) -> Path:
    stem, _, own_id, suffix = path.name.rsplit(".", 3)
    return path.with_name(f"{stem}.{run}.{own_id}.{suffix}")


def _new_name(stem: str, run: str) -> str:
    return f"{stem}.{run}.{secrets.token_hex(6)}.journal"


def _never_learned_from(folder: Path, stem: str) -> Path | None:
    """Return the latest unlocked journal of an attempt that ended before its run began, if there is one."""
    unused = (path for path in folder.glob(f"{stem}.*.*.journal") if not any(path.glob("*.head")))
    for path in sorted(unused, key=lambda path: -path.stat().st_mtime):
        with contextlib.suppress(BlockingIOError):
            if (lock := lock_folder(path)) is not None:
                os.close(lock)
            return path
    return None
