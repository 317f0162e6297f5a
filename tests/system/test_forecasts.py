"""Runs with --horizon and --cycles, against a plain loop that is given each target late."""

import io
import re
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from processes import free_port, values_of
from reference import pooled_lasso
from stamped import waves_by_hand

from distsparse import TunedLasso
from distsparse.report.forecasts import other_steps_warning
from distsparse.report.record import Manifest
from distsparse.sources.columns import Design
from distsparse.sources.time.options import HOUR, Timing

H, ROWS, ALPHA, ZONE = 4, 80, 0.05, "Europe/Berlin"
TIMES = pd.date_range(
    "2025-10-22 20:00", periods=ROWS + H, freq="h", tz="UTC", name="time"
)  # Clocks go back in row 78.
COLUMNS = ["--time", "time", "--timezone", ZONE, "--lags", "0:1", "--target-lags", 1, "--cycles", "1d"]
EXACT = ["--alpha", ALPHA, "--tol", 1e-13, "--max-sweeps", 10_000]


def readings(seed):
    random = np.random.default_rng(seed)
    u = pd.Series(random.normal(size=ROWS), TIMES[:ROWS])
    y = 2 * u.shift(H, fill_value=0) + waves_by_hand(u.index, ZONE, "1d")["cos(1d)"]
    frame = pd.DataFrame({"u": u, "y": y + 0.2 * random.normal(size=ROWS).cumsum()})
    frame.loc[TIMES[50 + seed], "u"] = np.nan
    return frame


FRAMES = {"north.csv": readings(0), "south.csv": readings(1)}


def features_of(frame):
    """For each of ``TIMES``, so also for the rows past the end."""
    frame = frame.reindex(TIMES)
    lagged = {f"{name}[-{lag}]": frame[name].shift(lag) for name, lag in (("u", H), ("u", H + 1), ("y", H))}
    return pd.DataFrame(lagged).join(waves_by_hand(TIMES, ZONE, "1d"))


def complete_rows(frames):
    tables = [features_of(frame).assign(y=frame.y, instant=np.arange(1, len(TIMES) + 1)) for frame in frames]
    table = pd.concat(tables, keys=range(len(tables))).dropna().sort_values("instant", kind="stable")
    return table.iloc[:, :-2], table.y, table.instant


def write(processes, frames=FRAMES, rows=ROWS):
    for name, frame in frames.items():
        frame[:rows].tz_convert(ZONE).to_csv(processes.folder / name)
    return list(frames)


@pytest.fixture(scope="module")
def late_errors():
    """Each row's error by scikit-learn's lasso on the rows up to H instants before it, once those determine it."""
    X, y, instants = complete_rows(FRAMES.values())
    errors = pd.Series(np.nan, y.index)
    for instant in range(30, ROWS + 1):
        known = instants <= instant - H
        coef, intercept = pooled_lasso(X[known].to_numpy(), y[known].to_numpy(), ALPHA)
        errors[instants == instant] = (X @ coef + intercept - y)[instants == instant]
    return errors, instants


def assert_has_errors(processes, errors, instants):
    expected = np.sqrt((errors**2).groupby(instants).mean()).dropna()
    metrics = pd.read_csv(processes.folder / "results" / "metrics.csv", index_col="instant")
    assert len(expected) > 40
    assert_allclose(metrics.prediction_error[expected.index], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "over_mpi"),
    [
        pytest.param(f"--horizon {H}", False, marks=pytest.mark.slow),
        (f"--horizon {H}", True),
        pytest.param(f"--horizon {H} --no-blocks", False, marks=pytest.mark.slow),
        (f"--horizon {H}h --every 1h --average", False),
        (f"--horizon {H} --every 1h --average --fusion", False),
    ],
)
def test_the_errors_are_those_of_a_loop_that_gets_each_target_late(processes, request, late_errors, flags, over_mpi):
    mpi = request.getfixturevalue("mpi") if over_mpi else None
    ended = processes.start_sources(write(processes), *COLUMNS, *EXACT, *flags.split(), mpi=mpi).end(0)
    estimate = processes.estimate()
    assert estimate["features"] == list(features_of(FRAMES["north.csv"]))
    assert_has_errors(processes, *late_errors)
    for k, (sensor, frame) in enumerate(zip(estimate["sensors"], FRAMES.values(), strict=True)):
        errors = late_errors[0][k]
        mean = frame.y[errors.index].reindex(frame.index).expanding().mean()
        table = pd.concat([errors, frame.y.diff(H), frame.y - mean.shift(H)], axis=1, sort=True).dropna()
        expected = np.sqrt((table[-sensor["scored_rows"] :] ** 2).mean())
        assert_allclose([sensor[f"{name}_error"] for name in ("prediction", "last_value", "mean")], expected, atol=1e-5)
    lead = f"{H}h" if "--average" in flags else f"{H} rows"
    for text in (ended.out, (processes.folder / "results" / "report.html").read_text()):
        assert f"repeating the value of {lead} earlier" in text
        assert f"forecasts for {lead} ahead" in text


@pytest.mark.parametrize("flags", ["", pytest.param("--every 1h --average --fusion", marks=pytest.mark.slow)])
def test_the_baseline_repeats_the_target_of_a_row_that_was_skipped(processes, flags):
    frame = FRAMES["north.csv"].copy()
    frame.loc[TIMES[70], "y"] = np.nan
    sources = write(processes, {"north.csv": frame})
    (sensor,) = processes.run_sources(sources, *COLUMNS[:6], "--horizon", H, *flags.split())["sensors"]
    is_learned = frame.u.shift(H).notna() & frame.u.shift(H + 1).notna() & frame.y.notna()
    errors = (frame.y - frame.y.ffill().shift(H))[is_learned][-sensor["scored_rows"] :]
    assert sensor["last_value_error"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_a_tuned_run_from_a_file_of_options_has_the_errors_of_the_estimator(processes):
    (processes.folder / "run.toml").write_text(f'horizon = {H}\ncycles = ["1d"]\ntune = true\n')
    frames = {name: frame.fillna(0) for name, frame in FRAMES.items()}
    processes.run_sources(write(processes, frames), *COLUMNS[:-2], "--config", "run.toml")
    X, y, instants = complete_rows(frames.values())
    assert_has_errors(processes, TunedLasso(horizon=H).track(X, y, rows_per_instant=2).prediction - y, instants)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_horizon_and_its_earlier_estimates(processes, late_errors):
    processes.run_sources(write(processes, rows=60), *COLUMNS, *EXACT, "--horizon", H)
    sources = write(processes)
    processes.start_sources(sources, "--resume", "--horizon", 5).end().refused("horizon was 4, and is now 5")
    processes.start_sources(sources, "--resume", "--cycles", "1d,7d").end().refused("the cycle 7d would be new")
    processes.run_sources(sources, "--resume")
    assert_has_errors(processes, *late_errors)
    X, y, _ = complete_rows(FRAMES.values())
    estimate = processes.run_sources(sources, "--resume", "--cycles", "")
    assert_allclose(values_of(estimate), np.append(*pooled_lasso(X.to_numpy()[:, :3], y.to_numpy(), ALPHA)), atol=1e-6)


@pytest.mark.slow
def test_a_live_sensor_goes_on_from_its_journal_with_lags_and_cycles(processes):
    frame = FRAMES["north.csv"]
    header, *lines = frame.tz_convert(ZONE).tz_localize(None).to_csv().encode().splitlines(keepends=True)
    X, y, instants = complete_rows([frame])
    address = f"tcp://127.0.0.1:{free_port()}"
    for first, end, flags in ((0, 40, [*COLUMNS, *EXACT, "--horizon", H]), (40, ROWS, ["--resume"])):
        coordinator = processes.start("coordinator", "--bind", address, "--sensors", 1, *flags)
        sensor = processes.start("sensor", "-", "--connect", address, stdin=subprocess.PIPE)
        sensor.popen.stdin.write(b"".join([header, *lines[first:end]]))
        sensor.popen.stdin.flush()
        processes.wait_for_rows((instants <= end).sum())
        coordinator.signal(signal.SIGINT)
        coordinator.end(1)
        sensor.end()
    expected = np.append(*pooled_lasso(X.to_numpy(), y.to_numpy(), ALPHA))
    assert_allclose(values_of(processes.estimate()), expected, atol=1e-5)


def assert_predicts(processes, folder, frame, *flags, later=0):
    estimate = processes.estimate(folder)
    table = pd.read_csv(io.StringIO(processes.start("predict", folder, *flags).end(0).out), parse_dates=["time"])
    used = {name: value for name, value in zip(estimate["features"], estimate["coef"], strict=True) if value}
    expected = features_of(frame)[list(used)] @ pd.Series(used) + estimate["intercept"]
    assert expected[-H:].notna().all()
    assert_allclose(table.prediction, expected, atol=1e-9)
    assert list(table.time) == list(TIMES + pd.Timedelta(hours=later))
    assert list(table.row) == list(range(1, ROWS + H + 1))


def test_predict_goes_past_the_end(processes):
    processes.run_sources(write(processes), *COLUMNS, *EXACT, "--horizon", H)
    frame = FRAMES["north.csv"]
    assert_predicts(processes, "results", frame, "north.csv")
    assert_predicts(processes, "results", frame, "north.csv", "--every", "1h", "--average", later=1)


@pytest.mark.slow
def test_predict_goes_past_the_end_in_another_zone_and_after_solve(processes):
    processes.run_sources(write(processes), *COLUMNS, *EXACT, "--horizon", H)
    frame = FRAMES["north.csv"]
    frame.tz_localize(None).to_csv(processes.folder / "utc.csv")
    assert_predicts(processes, "results", frame, "utc.csv", "--timezone", "UTC")  # The cycles stay in the run's zone.
    frame.to_csv(processes.folder / "bare.csv", index=False)
    processes.start("predict", "results", "bare.csv").end().refused('no column "time"')

    processes.start("solve", "results", "--alpha", 0.01, "--ignore", "u[-5],sin(1d/2)", "--out", "solved").end(0)
    X, y, _ = complete_rows(FRAMES.values())
    X = X.drop(columns=["u[-5]", "sin(1d/2)"])
    solved = processes.estimate("solved")
    assert (solved["features"], solved["format"]) == (list(X), 2)
    assert_allclose(values_of(solved), np.append(*pooled_lasso(X.to_numpy(), y.to_numpy(), 0.01)), atol=1e-5)
    assert_predicts(processes, "solved", frame, "north.csv")


@pytest.mark.parametrize(
    "flags", ["", *(pytest.param(flags, marks=pytest.mark.slow) for flags in ("--every 1h", "--rows-per-instant 2"))]
)
def test_distant_lags_without_a_horizon_get_a_cure_that_keeps_the_columns(processes, flags):
    command = [*write(processes), "--time", "time", "--lags", "3:5", *flags.split()]
    ended = processes.start("run", *command).end(0)
    assert "errors are no forecast's" in ended.out
    features = processes.estimate()["features"]
    cure = re.search(r"no forecast's.* with (--horizon.*)", ended.err)[1].split()
    ended = processes.start("run", *command, *cure, "--overwrite").end(0)
    assert processes.estimate()["features"] == features == ["u[-3]", "u[-4]", "u[-5]"]
    assert "no forecast's" not in ended.out + ended.err


@pytest.mark.slow
def test_live_rows_that_make_instants_of_their_own_are_no_honest_forecast(processes):
    address = f"tcp://127.0.0.1:{free_port()}"
    coordinator = processes.start("coordinator", "--bind", address, "--sensors", 2, "--horizon", 1, "--wait", 0.05)
    command = ["sensor", "-", "--connect", address, "--name"]
    pipes = [processes.start(*command, name, stdin=subprocess.PIPE).popen.stdin for name in ("north", "south")]
    text = FRAMES["north.csv"][:31].to_csv(index=False).encode()
    start = b"".join(text.splitlines(keepends=True)[:2])
    for pipe, sent in zip(pipes, (text, start), strict=True):
        pipe.write(sent)
        pipe.flush()
    processes.wait_for_rows(30)
    assert "arrive apart" not in processes.start("report", "results").end(0).out
    pipes[1].write(text.removeprefix(start))
    for pipe in pipes:
        pipe.close()
    assert "arrive apart" in coordinator.end(0).out


def test_predict_warns_if_the_horizon_would_count_other_steps():
    hourly = Timing(every=HOUR, average=True)
    run = Manifest(2, "0" * 12, ["north"], Design("y", ("u",), horizon=H), {}, "complete", None, hourly)
    assert other_steps_warning(run, Timing(timezone=ZONE, every=HOUR, average=True)) is None
    assert "4h ahead" in other_steps_warning(run, Timing(every=HOUR))
    assert "count intervals of --every 2h" in other_steps_warning(run, Timing(every=2 * HOUR, average=True))
