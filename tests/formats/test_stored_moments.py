"""``Moments.load`` on every stored sample. Those in 1-moments are as format 1 wrote them: never remake them."""

import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from stamped import waves_by_hand

from distsparse import Moments
from distsparse.solvers.offline.moments import read

SAMPLES = Path(__file__).parent
ROWS = {name: np.loadtxt(SAMPLES / "1" / f"{name}.csv", delimiter=",", skiprows=1) for name in ("north", "south")}
MODELS = [path for path in sorted(SAMPLES.glob("**/*.npz")) if path.parent.name != "1-moments"]


def assert_are_of(moments, rows, weights=None):
    assert moments.n_samples == len(rows)
    assert_allclose(moments.mean, np.average(rows, axis=0, weights=weights), atol=1e-12)
    assert_allclose(moments.covariance, np.cov(rows.T, aweights=weights, ddof=0), atol=1e-12)


@pytest.mark.parametrize("suffix", ["npz", "pickle"])
def test_saved_moments_open(suffix):
    """They are those of north.csv with two targets, aged by a half."""
    path = SAMPLES / "1-moments" / f"north.{suffix}"
    moments = Moments.load(path) if suffix == "npz" else pickle.loads(path.read_bytes())
    assert (moments.feature_names, moments.target_names, moments.weight) == (["x1", "x2", "x3"], ["x4", "y"], 20)
    assert_are_of(moments, ROWS["north"])


@pytest.mark.parametrize("path", MODELS, ids=lambda path: str(path.relative_to(SAMPLES)))
def test_every_checkpoint_and_saved_model_gives_its_rows_moments(path):
    moments, owner = Moments.load(path), path.name.partition(".")[0]
    if owner == "fusion_centre":
        assert_are_of(moments, np.vstack([rows[:21] for rows in ROWS.values()]))
    elif "1-solved" in path.parts:
        assert_are_of(moments, np.vstack([rows[:22] for rows in ROWS.values()]))
    elif "1-every" in path.parts:  # a row came every 30 or 90 seconds, and the half-life was 20 minutes
        minutes = {"north": 30, "south": 90}[owner] * np.arange(20) // 60
        assert_are_of(moments, ROWS[owner][:20], 2 ** (minutes / 20))
    elif path.relative_to(SAMPLES).parts[0].endswith("-forecast"):
        frame = pd.read_csv(SAMPLES / "1-forecast" / "north.csv", index_col="time", parse_dates=True)
        rows = np.column_stack([frame.shift(3), waves_by_hand(frame.index, "Europe/Berlin", "1d"), frame.y])
        assert_are_of(moments, rows[3:30])
    elif "horizon" in path.parts:  # The run shifted its features by 3 rows.
        assert_are_of(moments, np.column_stack([ROWS[owner][:22, :-1], ROWS[owner][3:25, -1]]))
    elif "1-commands" in path.parts:  # North's first 10 rows were forgotten.
        first = 10 * (owner == "north")
        if moments.n_samples:  # One is from just after that.
            assert_are_of(moments, ROWS[owner][first : first + moments.n_samples])
        else:
            assert (owner, moments.weight) == ("north", 0)
        return
    elif "changed" in path.parts:  # South's is from before x2 was dropped. The forgetting was 0.9.
        rows = ROWS["north"][:20, [0, 2, 3, 4]] if owner == "north" else ROWS["south"][:10]
        assert_are_of(moments, rows, 0.9 ** -np.arange(len(rows)))
        return
    else:
        assert_are_of(moments, ROWS.get(owner, ROWS["north"])[: moments.n_samples])
    assert moments.n_samples >= 20
    if path.parent.name == "checkpoint":
        features = json.loads((path.parent.parent / "estimate.json").read_text())["features"]
        assert (moments.feature_names, moments.target_names) == (features, ["y"])


def test_a_fusion_centre_with_sensors_intercepts_gives_the_pooled_moments_or_those_within_sensors(processes):
    processes.run_sources([SAMPLES / "1" / f"{name}.csv" for name in ROWS], "--fusion", "--sensor-intercepts")
    path = max((processes.folder / "results" / "checkpoint").glob("*.npz"))
    assert_are_of(Moments.load(path), np.vstack(list(ROWS.values())))
    assert_are_of(read(path, within_sensors=True), np.vstack([rows - rows.mean(axis=0) for rows in ROWS.values()]))


def test_a_checkpoint_takes_no_name_from_another_run(tmp_path):
    shutil.copy(SAMPLES / "1" / "fusion" / "checkpoint" / "run.json", tmp_path)
    path = shutil.copy(next((SAMPLES / "1" / "network" / "checkpoint").glob("north.*")), tmp_path)
    assert Moments.load(path).target_names is None


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "later.npz", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": 2}))
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        Moments.load(tmp_path / "later.npz")
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        Moments.__new__(Moments).__setstate__({"format": 2})
