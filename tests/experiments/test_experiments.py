"""Each experiment at a tiny size, with the claims that such a size can already show."""

import importlib
import subprocess
import sys

import numpy as np
import pytest
import reference
from matplotlib.image import imread
from numpy.testing import assert_allclose

from distsparse.base.errors import InputError
from distsparse.experiments import catalog, paths
from distsparse.experiments.fosson import algorithms
from distsparse.network.topology import named_edges
from distsparse.simulation import scenarios

# By name: the size, and parts of the claims that need not hold at it. All other claims must.
TINY = {
    "convergence": ({"runs": {60: 4}, "rows": 200}, []),
    "accuracy": ({"runs": {60: 4}, "rows": 200}, []),
    "weights": ({"runs": 2, "columns": 30, "rows": 900}, []),
    "drift": ({"runs": 3, "columns": 60, "rows": 300}, []),
    "consistency": ({"runs": 4, "rows": 30_000, "columns": 10}, []),
    "arx": ({"runs": 1}, []),
    "indoor": (
        {"sweeps": 60, "process_instants": 3, "process_sweeps": 10, "instants": 12, "sensors": 4},
        ["follow the target", "O-DR is"],  # these need the paper's 36 sensors, which test_verdicts.py has
    ),
    "contraction": ({"runs": 10}, ["at most q^r"]),
    "stream": ({"lengths": (150, 300), "densities": (0.05,), "windows": 20}, ["times faster", "twice the time"]),
    "spice": (
        {"runs": 2, "rows": 400, "columns": 300, "cycles": (1, 10)},
        ["RLS is ahead", "both lassos have", "balance", "hardly affects", "helps the lasso", "very similar"],
    ),
    "radar": ({"runs": 2, "side": 20, "scatterers": 2, "other_runs": 1}, ["they have their intensity"]),
}


@pytest.mark.parametrize("name", catalog.MODULES)
def test_a_tiny_run_shows_the_effect_and_draws_it(name, monkeypatch, tmp_path, capsys):
    experiment, (size, excused) = importlib.import_module(catalog.MODULES[name]), TINY[name]
    monkeypatch.setattr(experiment, "QUICK", type(experiment.QUICK)(**size))
    catalog.reproduce(name, tmp_path / "figures", full=False, seed=0)

    printed = capsys.readouterr()
    assert ": 1 of " in printed.err
    claims = [block.splitlines() for block in printed.out.split("claim: ")[1:]]
    judged = [claim[:3] for claim in claims if not any(part in claim[0] for part in excused)]
    assert judged
    assert [claim for claim in judged if claim[2].strip() != "holds"] == []
    pictures = list((tmp_path / "figures").iterdir())
    assert pictures
    for picture in pictures:
        assert picture.match(f"{name}*.png")
        assert f"figure: {picture}" in printed.out
        assert np.ptp(imread(picture)[..., :3], axis=2).max() > 0.5  # something is drawn in colour


def test_nodes_in_one_process_are_o_dista():
    simulation, ring = scenarios.arx(np.random.default_rng(0), instants=6), named_edges("ring", 4)
    settings = paths.published(solver="dista", alpha=0.01, forgetting=0.0, max_sweeps=5)
    parts = list(zip(simulation.features.reshape(4, -1, 20), simulation.targets.reshape(4, -1), strict=True))
    expected = reference.o_dista(parts, ring, 0.01, 5, rows_per_instant=3, forgetting=0.0)
    assert_allclose(algorithms.in_network(simulation, ring, settings)[-1], expected, atol=1e-10)


def test_arx_rows_obey_the_truth_up_to_the_noise():
    simulation = scenarios.arx(np.random.default_rng(0))
    features, targets = algorithms.pooled(simulation)
    residuals = np.einsum("trk,tk->tr", features, simulation.truth) - targets
    assert np.median(residuals.std(axis=1)) == pytest.approx(10 ** (-25 / 20), rel=0.15)
    assert_allclose(features.reshape(-1, 20)[1:, 0], targets.ravel()[:-1])


def test_indoor_measurements_point_to_the_targets_cell():
    simulation = scenarios.indoor(np.random.default_rng(0), instants=20)
    features, targets = algorithms.pooled(simulation)
    assert_allclose(features[0] @ features[0].T, np.eye(144), atol=1e-12)
    assert_allclose((targets @ features[0]).argmax(axis=1), simulation.truth.argmax(axis=1))
    with pytest.raises(InputError, match="at most 156 sensors"):
        scenarios.indoor(np.random.default_rng(0), sensors=157)


def test_listing_the_experiments_loads_no_numpy():
    code = "import sys, distsparse.experiments.catalog; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
