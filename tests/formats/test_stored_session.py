"""formats/2-session has a journal's file ``session``, made for mqtt://hub/shed/#: never remake it."""

import shutil

import pytest
from processes import ROOT

from distsparse.base.files import NewerFormatError
from distsparse.network.mqtt import Topic
from distsparse.sources.live.journal import Journal
from distsparse.sources.live.mqtt_feed import _session_name

FORMATS, JOURNAL = ROOT / "tests" / "formats", "s.1.run.id.journal"
SAMPLE = (FORMATS / "2-session" / JOURNAL / "session").read_bytes()
RELEASED_ID = "distsparse207236ab81a31"  # The releases without that file made this id for the same journal and address.


@pytest.fixture
def session(tmp_path):
    """The file's path, in a journal that lacks it."""
    return shutil.copytree(FORMATS / "2-topics" / JOURNAL, tmp_path / JOURNAL) / "session"


def client_id(session, url):
    journal = Journal(session.parent, 10**6)
    try:
        return _session_name(journal, Topic.parse(url))
    finally:
        journal.close()


def test_the_stored_id_outlasts_a_change_of_the_address_but_not_of_the_topic(session):
    session.write_bytes(SAMPLE)
    assert client_id(session, "mqtts://field@hub/shed/#") == RELEASED_ID
    assert client_id(session, "mqtt://hub/barn/#") != RELEASED_ID


@pytest.mark.parametrize("content", [None, b"", SAMPLE[:30], b"\xff" * 50], ids=["none", "empty", "cut", "damaged"])
def test_a_journal_without_a_sound_file_keeps_the_id_that_it_had(session, content):
    if content is not None:
        session.write_bytes(content)
    assert client_id(session, "mqtt://hub/shed/#") == RELEASED_ID
    assert client_id(session, "mqtts://field@hub/shed/#") == RELEASED_ID


def test_a_later_format_is_refused_and_stays(session):
    session.write_bytes(later := b"distsparse journal 99\nanother layout\n")
    with pytest.raises(NewerFormatError, match=r"format 99.*upgrade"):
        client_id(session, "mqtt://hub/shed/#")
    assert session.read_bytes() == later
