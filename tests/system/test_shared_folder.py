"""Processes on one host share a run's folder. Each clears what a kill has left, and never what another is writing."""

from unittest.mock import Mock

import pytest
from cluster import distinct_parts

from distsparse.base.files import file_stem, replacing
from distsparse.nodes.learning.checkpoints import Checkpoints

PREFIX = f"{file_stem('roof')}.run"


def save(checkpoints):
    model = Mock(instants=1, own_rows=1, save=lambda path, _: path.touch())
    checkpoints.save(model, {}, partial=False, time=0)
    assert checkpoints.on_disk == [1]


def test_a_checkpoint_spares_the_copy_that_the_coordinator_is_writing(tmp_path):
    path = tmp_path / f"{PREFIX}.copy"
    with replacing(path) as stream:
        save(Checkpoints(tmp_path, "roof", "run", pytest.fail))
        stream.write(b"moments")
    assert path.read_bytes() == b"moments"


def test_a_thawed_sensor_spares_the_checkpoint_that_its_successor_is_writing(tmp_path):
    thawed, path = Checkpoints(tmp_path, "roof", "run", pytest.fail), tmp_path / f"{PREFIX}.000000000007.npz"
    with replacing(path) as stream:
        save(thawed)
        stream.write(b"model")
    assert path.read_bytes() == b"model"


def test_a_resumed_run_clears_its_own_drafts_and_no_others(processes):
    sources, results = processes.write_sources(distinct_parts(2, 20)), processes.folder / "results"
    processes.run_sources(sources, "--keep-lost")
    copy = next(results.glob("checkpoint/*.copy"))
    for path in (copy, results / "checkpoint" / "run.json", results / "estimate.json", results / "report.html"):
        path.with_name(f".{path.name}.1.unfinished").touch()
    with replacing(results / "predictions.csv"):
        processes.run_sources(sources, "--keep-lost", "--resume")
        left = [path.name for path in results.rglob("*.unfinished")]
    assert [name.split(".")[1] for name in left] == ["predictions"]
