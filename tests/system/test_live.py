"""Live pipes through signals, kills and full journals, and the backlog that a run shows."""

import contextlib
import gzip
import os
import re
import signal
import subprocess
import threading
import time
import urllib.request
import zlib

import pytest
from cases import slow_case
from cluster import ALPHA, distinct_parts
from processes import assert_is_lasso, free_port

PARTS = distinct_parts(1, 1293)
FLAGS = ["--alpha", ALPHA, "--resume"]


@pytest.fixture
def lines(processes):
    return (processes.folder / processes.write_sources(PARTS)[0]).read_bytes().splitlines(keepends=True)


def fed(processes, text, *flags):
    job = processes.start_sources(["-"], *FLAGS, *flags, stdin=subprocess.PIPE)
    job.popen.stdin.write(text)
    job.popen.stdin.flush()
    return job


def finish(processes, text, *flags):
    job = fed(processes, text, *flags)
    job.popen.stdin.close()
    return job.end(0)


def journal_bytes(processes):
    return sum(path.stat().st_size for path in processes.folder.glob("results/checkpoint/*.journal/*.log"))


@pytest.mark.parametrize("flags", [[], slow_case(["--fusion"])], ids=["network", "fusion"])
@pytest.mark.parametrize("fault", [signal.SIGTERM, signal.SIGKILL])
def test_rows_that_wait_in_a_pipe_outlast_a_signal(processes, lines, fault, flags):
    job = fed(processes, b"".join(lines[:1200]), "--pace", 50, *flags)
    processes.wait_for_estimate(lambda now: now["rows"] + now["sensors"][0]["waiting"] == 1199 and now["rows"])
    if fault == signal.SIGTERM:
        job.signal(fault)
        assert re.search(r"Read, and not yet learned: [\d,]+ rows", job.end(1).out)
    job.kill_family()
    finish(processes, b"".join(lines[1200:]), *flags)  # the writer goes on, without a header
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)
    assert processes.estimate()["sensors"][0]["lost_rows"] == 0


def test_a_named_pipe_under_mpi_is_resumed_with_its_lags(processes, lines, mpi):
    os.mkfifo(pipe := processes.folder / "feed")
    flags = [*FLAGS, "--lags", "0:2", "--target-lags", 1]
    job = processes.start_sources(["feed"], *flags, "--pace", 50, mpi=mpi)
    with pipe.open("wb", buffering=0) as writer:
        writer.write(b"".join(lines[:400]))
        os.kill(processes.wait_for_estimate(lambda now: now["rows"] > 5)["sensors"][0]["pid"], signal.SIGTERM)
        job.end()
    job = processes.start_sources(["feed"], *flags, mpi=mpi)
    pipe.write_bytes(b"".join([lines[0], *lines[400:]]))
    job.end(0)
    whole = processes.run_sources(["s1.csv"], *flags, out="whole")
    assert (processes.estimate()["rows"], processes.estimate()["coef"]) == (
        1291,
        pytest.approx(whole["coef"], abs=1e-6),
    )


def test_a_line_that_a_restart_cuts_in_two_is_counted_as_lost(processes, lines):
    job = fed(processes, b"".join(lines[:100]) + lines[100][:5])
    processes.wait_for_rows(99)
    job.signal(signal.SIGTERM)
    job.end(1)
    ended = finish(processes, lines[100][5:] + b"".join(lines[101:]))
    assert "Lost before they could be learned: 1 row of stdin" in ended.out
    ((X, y),) = PARTS
    assert_is_lasso(processes.estimate(), [(X[:99], y[:99]), (X[100:], y[100:])], ALPHA)


def test_a_bad_line_ends_the_run_once_and_costs_no_other_row(processes, lines):
    fed(processes, b"".join([*lines[:50], b"1,2,oops,4,5,6,7\n", *lines[50:300]])).end().refused("line 51", "oops")
    assert "Skipped as malformed: 1 row" in finish(processes, b"".join(lines[300:])).out
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)


def test_a_mended_command_does_not_meet_the_rows_of_a_refused_one(processes, lines):
    fed(processes, b"".join(lines[:50]), "--target", "z").end().refused('"z"')
    assert not (processes.folder / "results").exists()
    finish(processes, b"".join(lines))
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)


@pytest.mark.parametrize("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_a_full_journal_holds_up_the_writer_and_loses_nothing(processes, lines, flags):
    job, largest = fed(processes, lines[0], "--journal-limit", 0.2, *flags), 0
    writer = threading.Thread(target=job.popen.communicate, args=(b"".join(lines[1:]) * 20,), daemon=True)
    writer.start()
    while writer.is_alive():
        with contextlib.suppress(FileNotFoundError):
            largest = max(largest, journal_bytes(processes))
        writer.join(0.01)
    job.end(0)
    assert_is_lasso(processes.estimate(), PARTS * 20, ALPHA)
    assert 0 < largest < 500_000  # of 3.5 MB


def test_checkpoints_trim_the_journal_and_a_damaged_one_costs_no_row(processes, lines):
    job = fed(processes, lines[0], "--checkpoint-every", 0)
    for end in (500, 1000, 1100):
        job.popen.stdin.write(b"".join(lines[1 + (processes.estimate() or {"rows": 0})["rows"] : 1 + end]))
        job.popen.stdin.flush()
        processes.wait_for_rows(end)
    job.signal(signal.SIGTERM)
    job.end(1)
    assert journal_bytes(processes) < len(b"".join(lines[:700]))
    max(processes.folder.glob("results/checkpoint/*.npz")).write_bytes(b"damage")
    finish(processes, b"".join(lines[1101:]))
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)


def test_a_pipe_that_falls_behind_is_shown_and_warned_of(processes, lines):
    for name in ("fast", "slow"):
        os.mkfifo(processes.folder / name)
    port = free_port()
    job = processes.start_sources(["fast", "slow"], *FLAGS, "--serve", port)
    with (processes.folder / "fast").open("wb", 0) as fast, (processes.folder / "slow").open("wb", 0) as slow:
        for k, line in enumerate(lines):
            fast.write(line)
            slow.write(lines[k // 10] if k % 10 == 0 else b"")
            if "falling behind" in job.err:
                break
            time.sleep(0.05)
        page, metrics = (
            urllib.request.urlopen(f"http://127.0.0.1:{port}/{at}", timeout=30).read().decode()
            for at in ("", "metrics")
        )
    assert re.search(r"fast is falling behind: \d+ rows wait.*--every", job.err)
    assert re.search(r"instant \d+, .* rows? waiting", job.err)
    assert re.search(r"Live sources have \d\d+ rows waiting", page)
    assert float(re.search(r'sensor_waiting_rows{sensor="fast"} (.*)', metrics)[1]) > 30


def test_a_gzipped_pipe_is_learned_as_far_as_it_has_been_flushed(processes, lines):
    packer = zlib.compressobj(wbits=31)
    job = fed(processes, packer.compress(b"".join(lines[:11])) + packer.flush(zlib.Z_SYNC_FLUSH))
    processes.wait_for_rows(10)
    job.popen.stdin.write(packer.flush() + bytes(7) + gzip.compress(b"".join(lines[11:])))
    job.popen.stdin.close()
    job.end(0)
    assert_is_lasso(processes.estimate(), PARTS, ALPHA)


def test_without_checkpoints_waiting_rows_are_called_lost(processes, lines):
    job = processes.start_sources(["-"], "--alpha", ALPHA, "--no-checkpoint", "--pace", 20, stdin=subprocess.PIPE)
    job.popen.stdin.write(b"".join(lines))
    job.popen.stdin.flush()
    processes.wait_for_estimate(lambda now: now["rows"] and now["sensors"][0]["waiting"])
    job.signal(signal.SIGTERM)
    ended = job.end(1)
    assert "Read, and lost without a checkpoint" in ended.out
    assert "--resume" not in ended.out + ended.err


@pytest.mark.parametrize("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_rows_that_are_left_out_for_their_stamps_are_counted_although_no_round_follows(processes, flags):
    def rows(*seconds):
        return b"".join(b"%d,%d,1\n" % (1_700_000_000 + second, second % 3) for second in seconds)

    def counts(estimate):
        return [estimate["sensors"][0][key] for key in ("rows", "waiting", "skipped", "late")]

    job = fed(processes, b"t,x,y\n" + rows(0, 1, 2, 3), "--time", "t", "--every", "1s", "--average", *flags)
    steps = {b"": [3, 1, 0, 0], b",1,1\n": [3, 1, 1, 0], b"12,1,1\n": [3, 1, 2, 0], rows(1): [3, 1, 2, 1]}
    for text, expected in steps.items():
        job.popen.stdin.write(text)
        job.popen.stdin.flush()
        processes.wait_for_estimate(lambda now, expected=expected: counts(now) == expected)
    job.signal(signal.SIGTERM)
    job.end(1)
    assert counts(processes.estimate()) == [3, 1, 2, 1]
    finish(processes, b"", "--time", "t", "--every", "1s", "--average", *flags)
    assert counts(processes.estimate()) == [4, 0, 2, 1]
