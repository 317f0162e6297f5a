"""Help, usage errors and the terminal."""

import contextlib
import os
import pty
import re
import subprocess
import sys

import pytest
from cases import on_each_launcher
from click.testing import CliRunner
from processes import DISTSPARSE
from reference import sparse_data

from distsparse.cli.main import distsparse
from distsparse.cli.runs import run
from distsparse.settings import Settings


@pytest.mark.parametrize("command", ["", *distsparse.commands])
def test_help_has_an_example(command):
    text = CliRunner().invoke(distsparse, [*command.split(), "--help"]).output
    assert re.search(rf"Example:\s+distsparse {command}", text)


def test_help_loads_no_heavy_library():
    code = "import sys, distsparse.cli.main; print(*{'numpy', 'numba', 'sklearn', 'zmq', 'rich'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, timeout=60).stdout.strip() == b""
    )


def test_every_parameter_is_a_flag_with_the_same_default():
    given = run.make_context("run", ["a.csv"]).params
    defaults = vars(Settings())
    del defaults["horizon"]  # The flag also shifts the columns, so leaving it out is not the same as a horizon of 1.
    assert (defaults.pop("penalty_factor"), defaults.pop("tuning")) == (given["unpenalized"], given["tune"] or None)
    assert {name: given[name] for name in defaults} == defaults


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run a.csv --standardise", ["--standardize"]),
        ("simulat fixed", ["simulate"]),
        ("run a.csv --lags 3", ["--lags", "0:12"]),
        ("run a.csv --timeout nan", ["--timeout"]),
        ("run a.csv --solver dista", ["give alpha a number"]),
        ("run a.csv --solver dista --alpha 1 --fusion", ["leave out --fusion"]),
        ("run a.csv --radius 2", ["--topology FILE"]),
        ("run a.csv b.csv c.csv --topology links.txt", ["disconnected", "[a, b]", "[c]"]),
        ("run a.csv --out links.txt/results", ["not a folder"]),
        ("run - -", ["standard input"]),
        ("sensor wind", ["wind: No such file", "commas"]),
        ("sensor nothing.csv", ["nothing.csv", "No such file"]),
        ("coordinator --sensors 2 --keys nowhere", ["coordinator.key_secret", "keygen"]),
        ("simulate arx --columns 3 --out data", ["--columns"]),
        ("reproduce figures", ["convergence", "radar"]),
        ("reproduce drift --seed -1", ["--seed"]),
        ("reproduce drift --out links.txt", ["cannot make the folder"]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_usage_gets_one_message(processes, arguments, words):
    (processes.folder / "links.txt").write_text("a b\n")
    processes.start(*arguments.split()).end().refused(*words)


def test_progress_is_plain_lines_or_on_a_terminal_a_bar(processes):
    arguments = [
        "run",
        *processes.write_sources([sparse_data(800, 4)]),
        "--alpha",
        "0.5",
        "--pace",
        "100",
        "--overwrite",
    ]
    plain = processes.start(*arguments)
    progress = r"instant [\d,]+, \d nonzero, gap \S+, [\d,.]+ instants/s, [\d.]+ s left"
    assert re.search(f"^{progress}$", plain.end(0).err, re.MULTILINE)
    assert "\x1b" not in plain.err

    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    command = [*DISTSPARSE, *arguments, "--pace", "300"]
    with subprocess.Popen(command, cwd=processes.folder, stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert re.search(f"━.*{progress}", shown.decode())
    assert "1 of 4 columns explains y" in shown.decode()


def test_a_flag_wins_over_its_opposite_in_a_file_and_an_empty_model_is_reported(processes):
    (processes.folder / "run.toml").write_text('overwrite = true\nfeatures = ["x1"]\nalpha = 100')
    sources = processes.write_sources([sparse_data(20, 3)])
    estimate = processes.run_sources(sources, "--config", "run.toml", "--resume", "--ignore", "x1")
    assert (estimate["features"], estimate["coef"]) == (["x2", "x3"], [0, 0])


def test_quiet_prints_nothing(processes):
    ended = processes.start("demo", "--quiet").end(0)
    assert (ended.out, ended.err) == ("", "")
    assert processes.estimate("demo")["truth_error"] < 0.02


@on_each_launcher("level", ["info", "DEBUG"])
def test_the_log_traces_every_process(processes, launcher, level):
    sources = processes.write_sources([sparse_data(20, 3)] * 2)
    log = processes.start_sources(sources, "--alpha", 0.1, "--quiet", "--log-level", level, mpi=launcher).end(0).err
    for line in ("coordinator: view 1: s1, s2", "s2: rank 1 of 2 in view 1", "s1: wrote the checkpoint"):
        assert f" INFO {line}" in log
    assert (" DEBUG s1: sending Status(epoch=1" in log) == (level == "DEBUG")
    assert "token" not in log


@pytest.mark.slow
def test_compiling_happens_once_with_a_message(processes):
    sources, fresh = processes.write_sources([sparse_data(20, 4)] * 3), {"NUMBA_CACHE_DIR": str(processes.folder)}
    flags = ["--solver", "dista", "--alpha", 1, "--max-sweeps", 1, "--overwrite"]  # the quickest to compile
    counts = [processes.start_sources(sources, *flags, environment=fresh).end(0).err.count("compiling") for _ in "12"]
    assert counts == [1, 0]
