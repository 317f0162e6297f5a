"""The cures for a run's solver, fit and traffic, each followed as it is written."""

import itertools
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import slow_case
from plant import ALPHA, as_part, readings, send
from processes import assert_is_lasso
from reference import sparse_data


def piped(processes, rows, *flags, penalty=("--alpha", ALPHA)):
    """Run until these rows of a pipe have ended."""
    job = processes.start_sources(["-"], "--target", "power", *penalty, *flags, stdin=subprocess.PIPE)
    send(job, rows)
    job.popen.stdin.close()
    return job.end(0)


def flags_in(text, pattern):
    """Return what the pattern's group finds, as words. The text may have been wrapped."""
    found = re.search(pattern, " ".join(text.split()))
    assert found, text
    return found[1].split()


def through_pipes(processes, files, *flags):
    """Run anew on a named pipe for each file. Each instant waits for a row of every sensor."""
    pipes = [Path(file).stem for file in files]
    for file, pipe in zip(files, pipes, strict=True):
        if not (processes.folder / pipe).exists():
            os.mkfifo(processes.folder / pipe)
        processes.start_shell(f"cat {file} > {pipe}")
    return processes.start_sources(pipes, "--alpha", ALPHA, "--wait", 100, "--overwrite", *flags).end(0)


def across_hosts(processes, hosts, files, *flags):
    """Run anew with each file's sensor on a host of its own, and return how the coordinator has ended."""
    address = [f"tcp://{hosts.address(0)}:5555", "--insecure"]
    sensors = [
        processes.start("sensor", file, "--connect", *address, prefix=hosts.prefix(host))
        for host, file in enumerate(files, 1)
    ]
    own = ["--sensors", len(files), "--bind", *address, "--alpha", 0.1, "--overwrite"]
    ended = processes.start("coordinator", *own, *flags, prefix=hosts.prefix(0)).end(0)
    for sensor in sensors:
        sensor.end(0)
    return ended


@pytest.mark.parametrize("solver", ["parallel", slow_case("douglas-rachford")])
def test_a_huge_column_stalls_the_solver_until_a_resume_standardizes_it(processes, solver):
    rows = [{**row, "wind": 1e15 * row["wind"]} for row in readings(120, 0)]
    said = piped(processes, rows[:60], "--solver", solver, "--max-sweeps", 3000).err
    flags = flags_in(said, r"sweeps stopped making progress [^;]*; raise it, or pass (\S+)")
    if solver != "parallel":
        assert flags_in(said, r"polishing stopped making progress [^;]*; try (\S+)") == flags
    assert "making progress" not in piped(processes, rows[60:], "--resume", *flags).err
    assert_is_lasso(processes.estimate(), [as_part(rows)], ALPHA, standardize=True)


@pytest.mark.parametrize("choice", ["--forgetting", slow_case("--tune")])
def test_a_model_that_changes_with_time_is_followed_with_either_flag(processes, choice):
    rows = readings(1200, 0)
    rows[400:] = [{**row, "power": 58 - row["power"]} for row in rows[400:]]  # The slopes turn, and the mean stays.
    assert "try --forgetting, or --tune in a new run." in " ".join(piped(processes, rows[:800]).out.split())
    if choice == "--tune":
        ended = piped(processes, rows, "--overwrite", penalty=["--tune"])
    else:
        ended = piped(processes, rows[800:], "--resume", "--forgetting", 0.97)
    assert "accounts for only" not in ended.out
    np.testing.assert_allclose(processes.estimate()["coef"], [-3, 1], atol=0.1)


def test_a_target_that_is_best_predicted_by_its_last_value_gets_its_lag(processes):
    """Most of the target is what is left of its last value, which no other column shows."""
    rows = readings(600, 0)
    for before, row in itertools.pairwise(rows):
        row["power"] += 0.95 * before["power"]
    flags = flags_in(piped(processes, rows[100:]).out, r"To predict, try (.*?) in a new run\.")
    assert "try --" not in " ".join(piped(processes, rows[100:], "--overwrite", *flags).out.split())
    (sensor,) = processes.estimate()["sensors"]
    assert sensor["prediction_error"] < 0.5 * sensor["last_value_error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offsets", "claim"),
    [((0, 40), "If the sensors have offsets of their own"), ((0, 0, 10), "s3 stands out.*If it has an offset")],
    ids=["all", "one"],
)
def test_sensors_with_offsets_get_intercepts_of_their_own(processes, offsets, claim):
    parts = [as_part(readings(300, seed)) for seed in range(len(offsets))]
    files = processes.write_sources([(X, y + offset) for (X, y), offset in zip(parts, offsets, strict=True)])
    flags = flags_in(through_pipes(processes, files).out, rf"{claim}, try (\S+) in a new run\.")
    assert "try --" not in " ".join(through_pipes(processes, files, *flags).out.split())
    sensors = processes.estimate()["sensors"]
    np.testing.assert_allclose([sensor["intercept"] - 20 for sensor in sensors], offsets, atol=0.3)
    assert max(sensor["prediction_error"] for sensor in sensors) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cures"),
    [
        ([], [r"(--fusion) would send only its rows", r"(--rows-per-instant \d+) would send"]),
        (["--fusion", "--rows-per-instant", 100], [r"without (--fusion) it would keep its rows"]),
        (["--time", "t", "--every", "1s"], [r"a longer (--every) would send less"]),
    ],
    ids=["rows", "fusion", "every"],
)
def test_each_way_to_send_less_sends_less_for_the_same_model(processes, hosts, flags, cures):
    def sent():
        return np.mean([sensor["bytes_sent"] for sensor in processes.estimate()["sensors"]])

    parts = [sparse_data(4000, 40, seed=seed) for seed in range(2)]
    for host, (X, y) in enumerate(parts, 1):
        hosts.name(host, f"field{host}", {})
        stamps = {"t": 1_700_000_000 + np.arange(len(y))} if "--time" in flags else {}
        pd.DataFrame(X).add_prefix("x").assign(**stamps, y=y).to_csv(processes.folder / f"s{host}.csv", index=False)
    files = ["s1.csv", "s2.csv"]
    said, before = across_hosts(processes, hosts, files, *flags).err, sent()
    for cure in cures:
        named = flags_in(said, f"in a new run,.*?{cure}")
        if "without" in cure:
            changed = [flag for flag in flags if flag not in named]
        else:
            changed = [*flags, *named, *["20s"] * (named == ["--every"])]
        across_hosts(processes, hosts, files, *changed)
        assert sent() < before / 3
        assert_is_lasso(processes.estimate(), parts, 0.1)
