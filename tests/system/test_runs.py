"""Whole runs with real processes: every transport, topology and solver."""

import sys

import numpy as np
import pytest
import reference
from cases import on_each_launcher, slow_case
from numpy.testing import assert_allclose
from processes import ROOT, Mpi, assert_is_lasso, free_port, split, stacked, values_of
from reference import optimality_violation, sparse_data

READY = ROOT / "launch" / "topologies"
# What the ready configurations mean for four sensors.
EDGES = {
    "complete": "01 02 03 12 13 23",
    "star": "01 02 03",
    "ring": "01 12 23 03",
    "line": "01 12 23",
    "grid": "01 23 02 13",
    "links": "01 12 13 23",
    "positions": "01 02 12 13",
}


def uneven_parts(lengths=(120, 45, 0, 80), **options):
    """Streams of unequal length, one of them empty, and each with a mean of its own."""
    parts = split(*sparse_data(sum(lengths), 8, correlation=0.7, offset=3, **options), lengths)
    return [(X + k, y) for k, (X, y) in enumerate(parts)]


@on_each_launcher("topology", EDGES)
def test_parallel_ends_at_the_pooled_lasso(processes, launcher, topology):
    parts, flags = uneven_parts(), ["--config", READY / f"{topology}.toml"]
    estimate = processes.run_sources(processes.write_sources(parts), "--alpha", 0.1, *flags, mpi=launcher)
    assert_is_lasso(estimate, parts, 0.1)
    assert (estimate["instants"], estimate["transport"]) == (120, "mpi" if launcher else "zmq")
    sensors = [(sensor["name"], sensor["rows"], sensor["status"]) for sensor in estimate["sensors"]]
    assert sensors == [(f"s{k + 1}", len(y), "finished") for k, (_, y) in enumerate(parts)]
    assert len({sensor["pid"] for sensor in estimate["sensors"]}) == 4


@on_each_launcher("topology", EDGES)
def test_every_dista_node_equals_the_paper(processes, launcher, topology):
    parts, edges = uneven_parts((30, 12, 0, 21)), [(int(a), int(b)) for a, b in EDGES[topology].split()]
    flags = ["--config", READY / f"{'dista-ring' if topology == 'ring' else topology}.toml"]
    flags += ["--solver", "dista", "--alpha", 0.1, "--no-intercept", "--max-sweeps", 3, "--rows-per-instant", 3]
    estimate = processes.run_sources(processes.write_sources(parts), *flags, mpi=launcher)
    nodes = reference.o_dista(parts, edges, 0.1, 3, rows_per_instant=3)
    assert_allclose([sensor["coef"] for sensor in estimate["sensors"]], nodes, atol=1e-9)
    assert_allclose(estimate["coef"], nodes.mean(axis=0), atol=1e-9)
    assert estimate["disagreement"] == pytest.approx(np.linalg.norm(nodes - nodes.mean(axis=0), axis=1).max(), abs=1e-9)
    assert estimate["gap"] is None


def test_dista_by_a_time_budget(processes, launcher):
    parts = split(*sparse_data(600, 8), [200] * 3)
    flags = ["--solver", "dista", "--alpha", 0.05, "--max-sweeps", 10**8, "--time-budget", 0.05, "--topology", "line"]
    estimate = processes.run_sources(processes.write_sources(parts), *flags, "--rows-per-instant", 10, mpi=launcher)
    assert_allclose(estimate["coef"], reference.pooled_lasso(*stacked(parts), 0.05)[0], atol=0.1)


@pytest.mark.parametrize("config", ["ring", slow_case("fusion")])
def test_open_mpi_runs_too(processes, config):
    parts, flags = uneven_parts(), ["--config", READY / f"{config}.toml"]
    estimate = processes.run_sources(processes.write_sources(parts), "--alpha", 0.1, *flags, mpi=Mpi.find("openmpi"))
    assert_is_lasso(estimate, parts, 0.1)


@on_each_launcher("solver", ["parallel", "coordinate", "ist", "douglas-rachford", "newton"])
def test_the_fusion_centre_runs_each_solver(processes, launcher, solver):
    parts = uneven_parts((60, 25))
    flags = ["--fusion", "--solver", solver, "--alpha", 0.1, "--tol", 1e-12, "--max-sweeps", 10**5, "--no-polish"]
    estimate = processes.run_sources(processes.write_sources(parts), *flags, "--rows-per-instant", 20, mpi=launcher)
    assert_is_lasso(estimate, parts, 0.1)


@on_each_launcher("flags", [[], ["--fusion"]])
def test_the_reported_path_and_metrics_are_the_papers(processes, launcher, flags):
    X, y = sparse_data(90, 6)
    sources = processes.write_sources([(X[k::3], y[k::3]) for k in range(3)])
    truth = np.array([2, 0, 0, 0, -1, 0])
    np.savetxt(processes.folder / "truth.txt", truth)
    flags = [*flags, "--alpha", 0.2, "--max-sweeps", 1, "--no-intercept", "--no-polish", "--report-every", 1]
    estimate = processes.run_sources(sources, *flags, "--regret", "--truth", "truth.txt", mpi=launcher)

    path = reference.yang(X, y, 0.2, rows_per_instant=3)
    lines = [[float(cell) for cell in line.values()] for line in processes.table("coefficients.csv")]
    assert_allclose(lines, np.column_stack([np.arange(1, 31), path, np.zeros(30)]), atol=1e-9)

    def objective(t, x):
        return np.mean((y[: 3 * t] - X[: 3 * t] @ x) ** 2) / 2 + 0.2 * np.abs(x).sum()

    held = np.vstack([np.zeros(6), path])
    best = [reference.pooled_lasso(X[: 3 * t], y[: 3 * t], 0.2, fit_intercept=False)[0] for t in range(1, 31)]
    misses = (y - (X * np.repeat(held[:-1], 3, axis=0)).sum(axis=1)).reshape(30, 3)
    expected = {
        "rows": 3 * np.arange(1, 31),
        "sweeps": np.arange(1, 31),
        "nonzeros": (path != 0).sum(axis=1),
        "objective": [objective(t, x) for t, x in enumerate(path, 1)],
        "prediction_error": np.sqrt((misses**2).mean(axis=1)),
        "truth_error": np.linalg.norm(path - truth, axis=1) / np.linalg.norm(truth),
        "regret": np.cumsum([objective(t, held[t - 1]) - objective(t, x) for t, x in enumerate(best, 1)]),
        "path_length": np.cumsum([0, *np.linalg.norm(np.diff(best, axis=0), axis=1)]),
    }
    metrics = processes.table("metrics.csv")
    for name, values in expected.items():
        assert_allclose([float(line[name]) for line in metrics], values, atol=1e-5, err_msg=name)
    assert estimate["regret"] == float(metrics[-1]["regret"])


@on_each_launcher("flags", [[], ["--fusion"], ["--adaptive"]])
def test_complex_sources_beside_a_real_one(processes, launcher, flags):
    parts = [*uneven_parts((100, 60), complex_=True), sparse_data(20, 8, seed=1)]
    flags = [*flags, "--alpha", 0.1, "--standardize"]
    estimate = processes.run_sources(processes.write_sources(parts), *flags, mpi=launcher)
    (X, y), values = stacked(parts), values_of(estimate)
    assert optimality_violation(X, y, values[:-1], 0.1, standardize=True, adaptive="--adaptive" in flags) < 1e-6
    assert values[-1] == pytest.approx((y - X @ values[:-1]).mean())
    assert complex(processes.table("coefficients.csv")[-1]["x1"]) == values[0]


def test_only_regret_and_shared_curvature_cost_more_than_vectors(processes):
    sources = processes.write_sources(split(*sparse_data(800, 100, correlation=0.8), [400, 400]))
    flags = ["--alpha", 0.1, "--no-polish", "--report-every", 400]
    local = processes.run_sources(sources, *flags, "--no-share-curvature", "--max-sweeps", 3, out="local")
    numbers = local["sensors"][1]["bytes_sent"] / 8
    assert numbers == pytest.approx(100 * (3 * local["instants"] + local["sweeps"]), rel=0.06)
    assert local["coordinator_bytes"] < 8 * 100 * local["instants"] / 4


def test_a_coordinator_and_its_sensors_start_in_any_order(processes):
    parts, address = uneven_parts((50, 30, 40)), f"tcp://127.0.0.1:{free_port()}"
    first, *others = processes.write_sources(parts)
    early = processes.start("sensor", first, "--connect", address, "--name", "node-10")
    early.wait_until_it_says("connecting")
    flags = ["--sensors", 3, "--alpha", 0.1, "--topology", "line", "--rows-per-instant", 4]
    coordinator = processes.start("coordinator", "--bind", address, *flags)
    late = [processes.start("sensor", source, "--connect", address, "--name", f"node-{source[1]}") for source in others]
    for process in (coordinator, early, *late):
        process.end(0)
    assert_is_lasso(processes.estimate(), parts, 0.1)
    assert [sensor["name"] for sensor in processes.estimate()["sensors"]] == ["node-2", "node-3", "node-10"]


@pytest.mark.parametrize("scenario", ["fixed", slow_case("drift"), "arx", slow_case("indoor")])
def test_the_command_that_simulate_prints_runs_and_follows_the_truth(processes, scenario):
    sizes = ["--sensors", 4, "--instants", 4] if scenario == "indoor" else ["--sensors", 2]
    command = processes.start("simulate", scenario, *sizes, "--out", "my data").end(0).out.splitlines()[-1]
    processes.start_shell(command).end(0)
    errors = [float(line["truth_error"]) for line in processes.table("metrics.csv")]
    assert np.median(errors[-20:]) < {"fixed": 0.05, "drift": 0.6, "arx": 0.9, "indoor": 1.1}[scenario]
    assert any(processes.estimate()["coef"])


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ([], "--fusion would send only its rows"),
        slow_case(["--rows-per-instant", 20], None),
        slow_case(["--fusion"], None),
        (["--fusion", "--rows-per-instant", 100], "without --fusion it would keep its rows"),
        slow_case(["--solver", "dista", "--alpha", 0.1, "--max-sweeps", 5], "--rows-per-instant 10 would send"),
    ],
    ids=str,
)
def test_a_way_that_sends_far_less_is_named_once(processes, hosts, flags, advice):
    rows = 1200 if "dista" in flags else 4000  # Either way, the sensors send well over the 1 MB that advice waits for.
    sources = processes.write_sources([sparse_data(rows, 40, seed=seed) for seed in range(2)])
    common = [f"tcp://{hosts.address(0)}:5555", "--insecure"]
    for host, source in enumerate(sources, 1):
        hosts.name(host, f"field{host}", {})
        processes.start("sensor", source, "--connect", *common, prefix=hosts.prefix(host))
    coordinator = processes.start("coordinator", "--sensors", 2, "--bind", *common, *flags, prefix=hosts.prefix(0))
    told = [line for line in coordinator.end(0).err.splitlines() if "has sent" in line]
    assert [advice in line for line in told] == ([True] if advice else [])


def test_traffic_on_one_host_gets_no_advice(processes):
    sources = processes.write_sources([sparse_data(4000, 40, seed=seed) for seed in range(2)])
    assert "has sent" not in processes.start_sources(sources).end(0).err
    assert processes.estimate()["sensors"][0]["bytes_sent"] > 3 * 4000 * 41 * 8  # Its rows would be a third of that.


def test_the_pace_shows_long_blocks_in_steps_and_changes_no_result(processes):
    sources, seen = processes.write_sources([sparse_data(500, 6, seed=seed) for seed in range(2)]), set()
    paced = processes.start_sources(sources, "--pace", 100)

    def has_finished(estimate):
        assert estimate["rows"] == 2 * estimate["instants"]
        seen.add(estimate["instants"])
        return estimate["finished"]

    assert processes.wait_for_estimate(has_finished)["seconds"] >= 4.8
    paced.end(0)
    assert len([instant for instant in seen if instant > 256]) > 3  # there are at most two blocks in that stretch
    processes.run_sources(sources, out="unpaced")
    assert processes.table("coefficients.csv") == processes.table("coefficients.csv", "unpaced")


def test_where_it_cannot_fork_it_starts_new_interpreters(processes):
    parts = [sparse_data(50, 6, seed=seed) for seed in range(2)]
    script = "from distsparse.nodes.launch import children as c; c.CAN_FORK = False; import distsparse.__main__"
    processes.start_command(sys.executable, "-c", script, "run", *processes.write_sources(parts), "--alpha", 0.1).end(0)
    assert_is_lasso(processes.estimate(), parts, 0.1)
