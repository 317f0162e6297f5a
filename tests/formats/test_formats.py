"""What earlier releases stored must still open. formats/N holds files as format N wrote them: never remake them."""

import io
import json
import pickle
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from processes import ROOT, assert_is_lasso, free_port, stacked, values_of
from reference import pooled_lasso, sparse_data
from refitting import lasso_with_free_columns, pruned_refit

import distsparse
from distsparse import OnlineLasso, TunedLasso
from distsparse.solvers.archive import read_header

SAMPLES = ROOT / "tests" / "formats" / "1"
PICKLES = [SAMPLES, SAMPLES.with_name("2")]
PARTS = [
    (table[:, :-1], table[:, -1])
    for table in (np.loadtxt(SAMPLES / name, delimiter=",", skiprows=1) for name in ("north.csv", "south.csv"))
]


def unpickled(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(
    ("folder", "suffix", "load"),
    [(SAMPLES, "npz", OnlineLasso.load), *((folder, "pickle", unpickled) for folder in PICKLES)],
    ids=["npz 1", "pickle 1", "pickle 2"],
)
@pytest.mark.parametrize("solver", ["parallel", "douglas-rachford", "dista"])
def test_a_saved_model_learns_on(solver, folder, suffix, load):
    """Each has tracked north.csv."""
    model = load(folder / f"{solver}.{suffix}")
    assert (model.solver, model.alpha, model.n_samples_seen_) == (solver, 0.1, 40)
    assert model.certified_ == (solver != "dista")
    assert_allclose(model.coef_, pooled_lasso(*PARTS[0], 0.1)[0], atol=0.05)
    model.set_params(tol=1e-12, max_sweeps=5000).partial_fit(*PARTS[1])
    assert_allclose(model.coef_, pooled_lasso(*stacked(PARTS), 0.1)[0], atol=1e-6)


@pytest.mark.parametrize("folder", PICKLES, ids=lambda folder: folder.name)
def test_a_pickled_sampler_and_decoder_go_on(folder):
    """A is north.csv's features. They have taken 21 samples of its targets, the small ones set to zero."""
    samples = PARTS[0][1] * (np.abs(PARTS[0][1]) > 1)
    sampler, decoder = unpickled(folder / "sensing.pickle")
    for sample in samples[21:]:
        decoder.update(sampler.push(sample))
    assert_allclose(decoder.flush(), samples, atol=1e-9)


@pytest.mark.parametrize("name", ["dista", "sensing"])
def test_a_released_pickle_opens_in_a_process_that_has_imported_nothing(name):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run(
        [sys.executable, "-c", code], input=(SAMPLES / f"{name}.pickle").read_bytes(), check=True, timeout=60
    )


@pytest.mark.parametrize("name", ["parallel", "douglas-rachford", "dista", "sensing"])
def test_a_new_pickle_names_only_public_classes(name):
    named = []

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.extend([name] if module.startswith("distsparse") else [])
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(unpickled(SAMPLES / f"{name}.pickle")))).load()
    assert named
    assert set(named) <= set(distsparse.__all__)


def test_a_pickle_gains_the_default_of_a_parameter_that_it_lacks():
    state = OnlineLasso(0.1).__getstate__()
    del state["attributes"]["tol"]
    (model := OnlineLasso.__new__(OnlineLasso)).__setstate__(state)
    assert model.get_params() == OnlineLasso(0.1).get_params()
    with pytest.raises(ValueError, match=r"format 5.*upgrade"):
        model.__setstate__({**state, "format": 5})


@pytest.mark.parametrize(
    ("option", "value", "certified"), [("l2", 0.0, True), ("alpha", 0.0, False), ("adaptive", True, False)]
)
def test_a_released_result_is_called_certified_only_where_that_is_sure(processes, option, value, certified):
    shutil.copytree(SAMPLES / "network", processes.folder / "results")
    stored = processes.estimate()
    stored["run"]["options"][option] = value
    (processes.folder / "results" / "estimate.json").write_text(json.dumps(stored))
    assert ("certified gap" in processes.start("report", "results").end(0).out) == certified


def test_a_large_model_is_read_in_parts_and_damage_in_the_last_is_found(tmp_path):
    X, y = sparse_data(400, 150, correlation=0.9)
    model = OnlineLasso(0.01).fit(X, y)
    model.save(path := tmp_path / "model.npz")
    assert_array_equal(OnlineLasso.load(path).track(X[:9], -y[:9]).coef, model.track(X[:9], -y[:9]).coef)
    whole = path.read_bytes()
    for name in ("gram.matrix.npy", "curvature.correlation.npy"):
        member = zipfile.ZipFile(io.BytesIO(whole)).getinfo(name)
        assert member.file_size > 1 << 16
        damaged = bytearray(whole)
        damaged[member.header_offset + member.file_size] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="is damaged"):
            OnlineLasso.load(path)


@pytest.mark.parametrize("run", ["network", "fusion"])
def test_a_stored_run_reports_predicts_and_resumes(processes, run):
    """Each was interrupted part of the way through the two files."""
    shutil.copytree(SAMPLES / run, processes.folder / "results")
    stored = processes.estimate()
    assert 0 < stored["instants"] < 40
    assert "interrupted" in processes.start("report", "results").end(0).out
    lines = processes.start("predict", "results", SAMPLES / "north.csv").end(0).out.splitlines()[1:]
    expected = PARTS[0][0] @ values_of(stored)[:-1] + stored["intercept"]
    assert_allclose([float(line.split(",")[1]) for line in lines], expected)

    flags = ["--alpha", 0.1, "--regret", "--resume", *["--fusion"] * (run == "fusion")]
    first_line = processes.table("metrics.csv")[0]
    assert_is_lasso(processes.run_sources([SAMPLES / "north.csv", SAMPLES / "south.csv"], *flags), PARTS, 0.1)
    assert processes.table("metrics.csv")[0] == first_line  # a fresh start would have timed it anew
    assert processes.estimate()["notes"] == []


def test_a_stored_run_by_the_clock_resumes_with_more_rows(processes):
    """It has the fields that --every adds to format 1, and has learned the first 20 rows of each file."""
    shutil.copytree(SAMPLES.with_name("1-every"), processes.folder / "results")
    for name, (X, y), seconds in zip(("north", "south"), PARTS, (30, 90), strict=True):
        table = np.column_stack([1_700_000_040 + seconds * np.arange(40), X, y])
        header = ",".join(["t", *(f"x{k}" for k in range(X.shape[1])), "y"])
        np.savetxt(processes.folder / f"{name}.csv", table, "%.17g", ",", header=header, comments="")
    first_line = processes.table("metrics.csv")[0]
    flags = ["--time", "t", "--every", "1min", "--half-life", "20min", "--alpha", 0.1, "--resume"]
    estimate = processes.run_sources(["north.csv", "south.csv"], *flags)
    minutes = np.concatenate([seconds * np.arange(40) // 60 for seconds in (30, 90)])
    coef, intercept = pooled_lasso(*stacked(PARTS), 0.1, weights=2 ** (minutes / 20))
    assert_allclose(values_of(estimate), [*coef, intercept], atol=1e-6)
    assert processes.table("metrics.csv")[0] == first_line


def test_a_stored_run_that_was_changed_resumes_from_before_the_change(processes):
    """After 20 rows its forgetting went from 0.9 to 0.97, and x2 was dropped. South's checkpoint is from row 10."""
    shutil.copytree(SAMPLES.with_name("2") / "changed", processes.folder / "results")
    estimate = processes.run_sources([SAMPLES / "north.csv", SAMPLES / "south.csv"], "--resume")
    rows = np.arange(1, 41)
    weights = 0.9 ** np.maximum(20 - rows, 0) * 0.97 ** np.minimum(40 - rows, 20)
    X, y = stacked(PARTS)
    coef, intercept = pooled_lasso(X[:, [0, 2, 3]], y, 0.1, weights=np.tile(weights, 2))
    assert_allclose(values_of(estimate), [*coef, intercept], atol=1e-6)
    assert [note["instant"] for note in estimate["changes"]] == [20, 20]
    assert estimate["notes"][-1]["text"].startswith("dropped x2")  # No checkpoint was passed over with a warning.


def test_a_stored_run_whose_estimate_is_stale_solves_again_without_a_new_row(processes):
    """O-DISTA had learned all rows when its alpha went from 1 to 0.1, and was saved before it had solved again."""
    shutil.copytree(SAMPLES.with_name("1-stale"), processes.folder / "results")
    assert not any(processes.estimate()["coef"])
    estimate = processes.run_sources([SAMPLES / "north.csv", SAMPLES / "south.csv"], "--resume")
    assert (estimate["instants"], estimate["rows"]) == (40, 80)
    assert_allclose(estimate["coef"], pooled_lasso(*stacked(PARTS), 0.1)[0], atol=0.1)
    assert not any(read_header(path).owner.get("stale") for path in processes.folder.glob("results/checkpoint/*.npz"))


def test_a_stored_journal_and_copy_are_used(processes):
    """north.csv came through a pipe and south.csv from a file, and the run was stopped part of the way through."""
    shutil.copytree(SAMPLES.with_name("1-live"), processes.folder / "results")
    kept, address = processes.estimate()["sensors"][1]["rows"], f"tcp://127.0.0.1:{free_port()}"
    assert 0 < kept < 40
    flags = ["--sensors", 2, "--alpha", 0.1, "--keep-lost", "--resume", "--start-timeout", 5]
    processes.start("sensor", "-", "--name", "stdin", "--connect", address)
    processes.start("coordinator", "--bind", address, *flags).end(3)
    assert_is_lasso(processes.estimate(), [PARTS[0], (PARTS[1][0][:kept], PARTS[1][1][:kept])], 0.1)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.npz"
    model = OnlineLasso(0.1)
    model.track(*sparse_data(45, 5, correlation=0.9))
    model.save(path)
    return path, path.read_bytes(), model.track(*sparse_data(20, 5, seed=1)).coef


def rewritten(data, member, content):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, content(old.read(name)) if name == member else old.read(name))
    return stream.getvalue()


@given(st.data())
def test_a_damaged_file_is_refused_or_is_unharmed(saved, data):
    path, whole, expected = saved
    start = data.draw(st.integers(0, len(whole)))
    rest = data.draw(st.sampled_from([start, start + 1, start + 8, len(whole)]))
    path.write_bytes(whole[:start] + data.draw(st.binary(max_size=8)) + whole[rest:])
    try:
        model = OnlineLasso.load(path)
    except ValueError as error:
        assert f"{path} is damaged" in str(error)  # noqa: PT017 - either outcome is right
    else:
        assert_array_equal(model.track(*sparse_data(20, 5, seed=1)).coef, expected)


@pytest.mark.parametrize(
    ("member", "array"),
    [
        ("gram.column_at", np.array([0, 1, 2, 3, 4, 99])),
        ("gram.front", np.array([7])),
        ("gram.matrix", np.zeros(3)),
        ("moments.staleness", np.array([-1.0])),
        ("pooled.coef", np.full(6, np.nan)),
        ("pooled.coef", np.array([print] * 6, object)),
    ],
)
def test_arrays_that_do_not_fit_never_reach_a_kernel(saved, member, array):
    path, whole, _ = saved
    np.save(stream := io.BytesIO(), array)
    path.write_bytes(rewritten(whole, f"{member}.npy", lambda _: stream.getvalue()))
    with pytest.raises(ValueError, match="is damaged"):
        OnlineLasso.load(path)


def test_a_newer_format_asks_for_an_upgrade(saved):
    path, whole, _ = saved
    path.write_bytes(rewritten(whole, "header.json", lambda _: json.dumps({"format": 4})))
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        OnlineLasso.load(path)


@pytest.mark.parametrize("path", ["network", "network/estimate.json"])
def test_a_runs_results_are_no_saved_model(path):
    with pytest.raises(ValueError, match=r"checkpoint/\*\.npz"):
        OnlineLasso.load(SAMPLES / path)


def test_numpy_opens_a_saved_model_without_pickles():
    with np.load(SAMPLES / "parallel.npz", allow_pickle=False) as arrays:
        assert_array_equal(arrays["pooled.coef"][:-1], OnlineLasso.load(SAMPLES / "parallel.npz").coef_)


@pytest.mark.parametrize(("name", "load"), [("tuned.npz", TunedLasso.load), ("tuned.pickle", unpickled)])
def test_a_tuned_model_learns_on(name, load):
    """Each has tracked north.csv, which is too short to have been judged yet."""
    model = load(SAMPLES.with_name("2") / name)
    model.track(*PARTS[1])
    assert (model.n_samples_seen_, model.forgetting_) == (80, 1)
    assert_allclose([*model.coef_, model.intercept_], pruned_refit(*stacked(PARTS), [0]), atol=0.02)


@pytest.mark.parametrize("name", ["3/horizon.npz", "3/tuned-horizon.npz", "4/horizon.pickle", "4/tuned-horizon.pickle"])
def test_a_stored_model_forecasts_with_the_estimates_that_it_kept(name):
    """Each has tracked north.csv with a horizon of 3."""
    path, (X, y) = SAMPLES.parent / name, PARTS[1]
    model = (TunedLasso if "tuned" in name else OnlineLasso).load(path) if path.suffix == ".npz" else unpickled(path)
    with np.load(SAMPLES.with_name("3") / f"{path.stem}.npz") as stored:
        kept = np.isin(stored["past.numbers"], (38, 39))
        if "tuned" in name:
            models = np.einsum("ij,ijk->ik", stored["past.weights"], stored["past.models"])[kept]
        else:
            models = np.column_stack([stored["past.coef"], stored["past.intercept"]])[kept]
    expected = [*((X[:2] * models[:, :-1]).sum(axis=1) + models[:, -1]), *model.predict(X[2:3])]
    assert_allclose(model.track(X, y).prediction[:3], expected, rtol=1e-12)
    assert (model.horizon, model.n_samples_seen_) == (3, 80)


def test_a_stored_run_with_a_horizon_and_sensors_intercepts_forecasts_on(processes):
    """It has learned the first 25 rows of each file."""
    shutil.copytree(SAMPLES.with_name("3") / "horizon", processes.folder / "results")
    sources, first_line = [SAMPLES / "north.csv", SAMPLES / "south.csv"], processes.table("metrics.csv")[0]
    processes.run_sources(sources, "--resume", "--report-every", 1)
    resumed = processes.table("metrics.csv")
    assert resumed[0] == first_line
    flags = ["--alpha", 0.1, "--horizon", 3, "--sensor-intercepts", "--report-every", 1, "--overwrite"]
    processes.run_sources(sources, *flags)
    errors = (
        [float(line["prediction_error"]) for line in table[25:30]]
        for table in (resumed, processes.table("metrics.csv"))
    )
    assert_allclose(*errors, rtol=0.01)


def test_a_run_with_sensors_intercepts_and_a_free_column_resumes(processes):
    shutil.copytree(SAMPLES.with_name("2") / "intercepts", processes.folder / "results")
    flags = ["--alpha", 0.1, "--sensor-intercepts", "--unpenalized", "x4", "--resume", "--log-level", "info"]
    ended = processes.start_sources([SAMPLES / "north.csv", SAMPLES / "south.csv"], *flags).end(0)
    (X, y), estimate = stacked(PARTS), processes.estimate()
    coef, free = lasso_with_free_columns(X[:, :3], y, 0.1, np.column_stack([X[:, 3], np.repeat(np.eye(2), 40, 0)]))
    assert ended.err.count("restored the checkpoint") == 2
    assert_allclose([*estimate["coef"], *(one["intercept"] for one in estimate["sensors"])], [*coef, *free], atol=1e-6)


def test_a_stored_run_with_commands_keeps_its_forgotten_rows_out(processes):
    """North's first 10 rows were forgotten. It stopped after 30 rows, and a ``forget --since`` for south then waited.

    That goes back to an older checkpoint, of 15 rows.
    """
    shutil.copytree(SAMPLES.with_name("1-commands"), processes.folder / "results")
    estimate = processes.run_sources([SAMPLES / "north.csv", SAMPLES / "south.csv"], "--resume", "--keep-lost")
    left = [(X[kept], y[kept]) for (X, y), kept in zip(PARTS, (np.r_[10:40], np.r_[:15, 30:40]), strict=True)]
    assert_is_lasso(estimate, left, 0.1)
    assert [note["instant"] for note in estimate["changes"]] == [10, 30]
