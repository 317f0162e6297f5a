"""--predictions with real processes, judged by a plain loop that predicts each instant's rows and then learns them."""

import csv
import json
import os
import shutil
import signal
import subprocess

import msgspec
import numpy as np
import pandas as pd
import pytest
from broker import Broker, messages_of
from cluster import Cluster, distinct_parts
from msgspec.structs import replace
from numpy.testing import assert_allclose, assert_array_equal
from processes import ROOT, free_port, wait_for
from reference import pooled_lasso
from stamped import FEATURES, readings

from distsparse import OnlineLasso, TunedLasso
from distsparse.base.batch import Batch
from distsparse.base.errors import InputError, RunError, WriteError
from distsparse.cli.parsing import run_options
from distsparse.cli.runs import run as run_command
from distsparse.network.protocol import Alone
from distsparse.nodes import forwarded
from distsparse.nodes.learning import predicting
from distsparse.nodes.learning.model import Model
from distsparse.nodes.messages import MalformedError, Numbers
from distsparse.report.folder import Folder
from distsparse.solvers.learner import NO_BLOCKS
from distsparse.sources.columns import Design
from distsparse.sources.predictable import Predictable

pytestmark = pytest.mark.usefixtures("compiled")
ALPHA = 0.05
EXACT = ["--alpha", ALPHA, "--tol", 1e-13, "--max-sweeps", 10_000]
TO_FILES = ["--predictions", "out"]
COLUMNS = [f"x{k}" for k in range(1, 7)]
WHEREVER_LEARNED = pytest.mark.parametrize(
    "flags", [[], pytest.param(["--fusion"], marks=pytest.mark.slow)], ids=["network", "fusion"]
)  # The quick tests still meet a fusion centre under --tune, and in the schedules.


def frames_with_gaps(rows=150, complex_=False):
    """Two sensors' rows. Each lacks some targets and features, and for a long stretch neither has any target."""
    frames = {}
    for k, (X, y) in enumerate(distinct_parts(2, rows)):
        frame = pd.DataFrame(X + 1j * X[::-1] if complex_ else X, columns=COLUMNS).assign(y=y)
        frame.loc[[*range(20 + k, rows, 7), *range(60, 100)], "y"] = np.nan
        frame.loc[[25 + k, 70], "x2"] = np.nan
        frames[f"s{k + 1}"] = frame[: rows - 11 * k]
    return frames


def saved(processes, frames):
    for name, frame in frames.items():
        frame.to_csv(processes.folder / f"{name}.csv", index=False)
    return [f"{name}.csv" for name in frames]


def written(processes, name):
    """Return a sensor's whole lines. The last one may be just being written."""
    path = processes.folder / "out" / f"{name}.csv"
    text = path.read_text() if path.exists() else ""
    return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


def numbers(lines, column):
    return np.array([complex(line[column] or "nan") for line in lines])


def rows_of(lines):
    return [int(line["row"]) for line in lines]


def pooled(frames, instants):
    """Return all sensors' rows in one table. ``instants`` gives those of a sensor's rows."""
    parts = [one.assign(sensor=name, row=one.index + 1, instant=instants(one)) for name, one in frames.items()]
    return pd.concat(parts, ignore_index=True)


def by_a_plain_loop(table, model, features=COLUMNS, horizon=1):
    """Add what the model says of each row with all features, when it is given each target ``horizon`` instants late."""
    table = table.dropna(subset=features)
    said, is_fitted = [], False
    for instant, rows in table.groupby("instant"):
        X = rows[features].to_numpy()
        rows = rows.assign(prediction=model.predict(X) if is_fitted else 0.0)
        if is_fitted and isinstance(model, TunedLasso):
            rows["lower"], rows["upper"] = model.predict_interval(X)
        said.append(rows)
        later = table["instant"][table["instant"] > instant].min()
        arrived = table[table["instant"].between(instant - horizon, later - horizon, "right")].dropna(subset="y")
        for _, known in arrived.groupby("instant"):
            model.partial_fit(known[features].to_numpy(), known["y"].to_numpy())
            is_fitted = True
    return pd.concat(said)


def exact_lasso(**more):
    return OnlineLasso(ALPHA, tol=1e-13, max_sweeps=10_000, **more)


def assert_has(lines, expected, settled=10, columns=("prediction",)):
    """Compare lines with a sensor's table. With fewer rows than columns the lasso is not unique, so some must pass."""
    assert rows_of(lines) == expected["row"].tolist()
    assert_allclose(numbers(lines, "target"), expected["y"], rtol=1e-12)
    assert_allclose(numbers(lines, "residual"), numbers(lines, "target") - numbers(lines, "prediction"), rtol=1e-12)
    for column in columns:
        assert_allclose(numbers(lines, column)[settled:], expected[column][settled:], atol=2e-4)


def assert_all_have(processes, table, **options):
    for name, expected in table.groupby("sensor"):
        assert_has(written(processes, name), expected, **options)


def test_each_row_with_its_features_is_predicted_before_it_is_learned(processes, launcher):
    frames = frames_with_gaps()
    processes.run_sources(saved(processes, frames), *EXACT, *TO_FILES, "--rows-per-instant", 2, mpi=launcher)
    assert_all_have(processes, by_a_plain_loop(pooled(frames, lambda one: one.index // 2), exact_lasso()))
    assert list(written(processes, "s1")[0].items())[:2] == [("row", "1"), ("time", "")]
    assert list(written(processes, "s1")[0])[2:] == ["prediction", "target", "residual"]


@pytest.mark.parametrize(
    "flags",
    [["--forgetting", 0.9, "--no-blocks"], pytest.param(["--tune"], marks=pytest.mark.slow)],
    ids=["network", "tune"],
)
def test_the_flag_changes_nothing_that_is_learned(processes, flags):
    files = saved(processes, frames_with_gaps())
    for out, more in (("with", TO_FILES), ("without", [])):
        processes.run_sources(files, *flags, "--report-every", 1, *more, out=out)
    assert processes.table("coefficients.csv", "with") == processes.table("coefficients.csv", "without")
    residuals = pd.DataFrame([*written(processes, "s1"), *written(processes, "s2")]).query("residual != ''")
    errors = (residuals["residual"].astype(float) ** 2).groupby(residuals["row"]).mean() ** 0.5
    reported = {line["instant"]: line["prediction_error"] for line in processes.table("metrics.csv", "with")}
    assert_allclose(errors, [float(reported[row]) for row in errors.index], rtol=1e-6)


@pytest.mark.slow
@WHEREVER_LEARNED
def test_complex_rows(processes, flags):
    frames = frames_with_gaps(110, complex_=True)
    for name, frame in frames.items():
        np.save(processes.folder / f"{name}.npy", frame.to_numpy(complex))
    processes.run_sources([f"{name}.npy" for name in frames], *EXACT, *TO_FILES, *flags)
    assert_all_have(processes, by_a_plain_loop(pooled(frames, lambda one: one.index), exact_lasso()))


@WHEREVER_LEARNED
def test_each_sensor_is_predicted_with_its_own_intercept(processes, flags):
    frames = frames_with_gaps(110)
    frames["s2"] = frames["s2"].assign(y=frames["s2"]["y"] + 50)
    processes.run_sources(saved(processes, frames), *EXACT, *TO_FILES, "--sensor-intercepts", *flags)
    table = pooled(frames, lambda one: one.index).dropna(subset=COLUMNS)
    for name, row in [("s1", 15), ("s1", 21), ("s1", 105), ("s2", 22), ("s2", 40), ("s2", 90)]:
        known = table[table["row"] < row].dropna().set_index("sensor")[[*COLUMNS, "y"]]
        means = known.groupby("sensor").mean()
        centred = known.to_numpy() - means.loc[known.index].to_numpy()
        coef, _ = pooled_lasso(centred[:, :-1], centred[:, -1], ALPHA)
        expected = (frames[name].loc[row - 1, COLUMNS] - means.loc[name, COLUMNS]) @ coef + means.loc[name, "y"]
        [line] = [line for line in written(processes, name) if line["row"] == str(row)]
        assert float(line["prediction"]) == pytest.approx(expected, abs=2e-4)


def stamped_frames():
    frames = {f"s{k + 1}": readings(k, 150) for k in range(2)}
    for frame in frames.values():
        frame.loc[[*range(5, 150, 6), *range(70, 110)], "y"] = np.nan
    return frames


@WHEREVER_LEARNED
def test_rows_by_time_keep_their_numbers_in_the_source(processes, flags):
    frames = {name: one.sample(frac=1, random_state=0, ignore_index=True) for name, one in stamped_frames().items()}
    processes.run_sources(saved(processes, frames), *EXACT, *TO_FILES, "--time", "time", "--every", "3min", *flags)
    table = pooled(frames, lambda one: (one["time"] - pd.Timestamp(0)) // pd.Timedelta("3min")).sort_values("time")
    expected = by_a_plain_loop(table, exact_lasso(), FEATURES)
    assert_all_have(processes, expected)
    times = expected.query("sensor == 's2'")["time"]
    assert [line["time"] for line in written(processes, "s2")] == [f"{time.isoformat()}Z" for time in times]


def test_means_with_lags_have_the_end_of_their_interval(processes):
    frames = stamped_frames()
    flags = ["--time", "time", "--every", "2min", "--average", "--lags", "0:1"]
    processes.run_sources(saved(processes, frames), *EXACT, *TO_FILES, *flags)
    for name, frame in frames.items():
        means = frame.set_index("time").resample("2min", origin="epoch").mean()
        frames[name] = means.join(means[FEATURES].shift().add_suffix("1")).dropna(subset="a").reset_index()
    table = pooled(frames, lambda one: (one["time"] - pd.Timestamp(0)) // pd.Timedelta("2min"))
    expected = by_a_plain_loop(table, exact_lasso(), ["a", "a1", "b", "b1", "c", "c1"])
    assert_all_have(processes, expected)
    ends = expected.query("sensor == 's1'")["time"] + pd.Timedelta("2min")
    assert [line["time"] for line in written(processes, "s1")] == [f"{time.isoformat()}Z" for time in ends]


def test_a_tuned_run_gives_intervals_also_for_rows_without_a_target(processes):
    frames = {"s1": frames_with_gaps()["s1"]}
    processes.run_sources(saved(processes, frames), "--tune", *TO_FILES)
    expected = by_a_plain_loop(pooled(frames, lambda one: one.index), TunedLasso())
    assert_all_have(processes, expected, settled=1, columns=("prediction", "lower", "upper"))


@pytest.mark.parametrize("flags", [EXACT, [*EXACT, "--sensor-intercepts"], ["--tune"]], ids=["plain", "own", "tune"])
def test_a_forecast_is_the_prediction_that_its_row_will_get(processes, flags):
    frames = frames_with_gaps()
    processes.run_sources(saved(processes, frames), *flags, *TO_FILES, "--horizon", 4)
    for name in frames:
        lines = pd.read_csv(processes.folder / "out" / f"{name}.csv", index_col="row")
        later = lines["prediction"].reindex(lines.index + 4)
        assert_allclose(lines["forecast"][:-4], later[:-4], rtol=1e-9, atol=1e-9)
        assert lines["forecast"][-4:].notna().all()
    if flags == EXACT:
        shifted = {name: one[COLUMNS].shift(4).assign(y=one["y"]) for name, one in frames.items()}
        expected = by_a_plain_loop(pooled(shifted, lambda one: one.index), exact_lasso(), horizon=4)
        assert_all_have(processes, expected, settled=14)


@pytest.mark.slow
def test_after_a_loss_one_prediction_is_by_the_others_rows_alone_unlike_its_forecast(processes):
    """The instant before the loss is solved again, after its forecast has been written."""
    cluster = Cluster(processes, sensors=2, rows=80)
    cluster.start_coordinator(*EXACT, *TO_FILES, "--horizon", 4, "--wait", 600, pace=10**6)
    command, names = ["sensor", "-", "--connect", cluster.address, "--name"], ("s1", "s2")
    sensors = [processes.start(*command, name, stdin=subprocess.PIPE) for name in names]
    texts = [(processes.folder / f"{name}.csv").read_text().splitlines(keepends=True) for name in names]
    for sensor, text in zip(sensors, texts, strict=True):
        feed(sensor, "".join(text[:41]))
    processes.wait_for_rows(2 * 36)  # The run now sleeps, so the loss cannot cut a round short.
    sensors[1].kill_family()
    cluster.wait_until_lost(2)
    feed(sensors[0], "".join(texts[0][41:]))
    sensors[0].popen.stdin.close()
    cluster.coordinator.end(3)
    lines = pd.read_csv(processes.folder / "out" / "s1.csv", index_col="row")
    (row,) = lines.index[(lines["prediction"] - lines["forecast"].shift(4)).abs() > 1e-9]
    assert row == 44
    X, y = cluster.parts[1]
    coef, intercept = pooled_lasso(X[: row - 8], y[4 : row - 4], ALPHA)
    assert lines["prediction"][row] == pytest.approx(X[row - 5] @ coef + intercept, abs=1e-5)


# Faults.


def lines_reach(processes, name, count):
    return wait_for(lambda: len(lines := written(processes, name)) >= count and lines)


@WHEREVER_LEARNED
def test_a_killed_run_is_resumed_with_each_row_once(processes, flags):
    frames = frames_with_gaps(400)
    command = [saved(processes, frames), *EXACT, *TO_FILES, *flags, "--resume"]
    job = processes.start_sources(*command, "--pace", 20, "--checkpoint-every", 0.5)
    processes.wait_for_estimate(lambda now: now["checkpoint_instant"])
    lines_reach(processes, "s1", len(written(processes, "s1")) + 1)
    job.kill_family()
    before = written(processes, "s1")
    assert len(before) < 390
    with (processes.folder / "out" / "s1.csv").open("a") as stream:
        stream.write(f"{rows_of(before)[-1] + 1},,0.")
    ended = processes.start_sources(command[0], "--resume").end(0)  # The run has kept its flags.
    assert "cut short" in ended.err
    assert "predictions go to out" in ended.err
    assert written(processes, "s1")[: len(before)] == before
    assert_all_have(processes, by_a_plain_loop(pooled(frames, lambda one: one.index), exact_lasso()))


@pytest.mark.slow
def test_a_sensor_that_rejoins_and_forgets_has_a_line_for_each_row_that_it_missed(processes):
    frames = {
        name: pd.DataFrame(X, columns=COLUMNS).assign(y=X[:, 0] + 7)
        for name, (X, _) in zip(("s1", "s2"), distinct_parts(2, 600), strict=True)
    }
    saved(processes, frames)
    address = f"tcp://127.0.0.1:{free_port()}"
    run = processes.start("coordinator", "--bind", address, "--sensors", 2, *EXACT, *TO_FILES, "--pace", 20)
    sensors = [processes.start("sensor", f"{name}.csv", "--connect", address) for name in frames]
    lines_reach(processes, "s2", 20)
    sensors[1].kill_family()
    missed = len(written(processes, "s2"))
    lines_reach(processes, "s1", missed + 20)
    processes.start("sensor", "s2.csv", "--connect", address)
    lines_reach(processes, "s2", missed + 30)
    processes.start("forget", "results", "s2").end(0)
    run.signal(signal.SIGTERM)
    run.end()
    for sensor in sensors:
        sensor.kill_family()
    estimate = processes.run_sources(["s1.csv", "s2.csv"], "--resume", *TO_FILES)
    assert estimate["sensors"][1]["forgotten_rows"]
    for name in frames:
        assert rows_of(written(processes, name)) == list(range(1, 601))
        assert np.abs(numbers(written(processes, name), "residual")[20:]).max() < 1  # An empty model would miss by 7.


def feed(job, text):
    job.popen.stdin.write(text.encode())
    job.popen.stdin.flush()


@pytest.mark.parametrize(
    "flags", [[], pytest.param(["--no-checkpoint"], marks=pytest.mark.slow)], ids=["journal kept", "journal lost"]
)
def test_a_live_row_gets_its_line_at_once_and_only_once(processes, flags):
    frame = frames_with_gaps()["s1"].loc[[*range(25), *range(26, 64), 100, 101]].reset_index(drop=True)
    header, *rows = frame.to_csv(index=False).splitlines(keepends=True)
    command = [["-"], *EXACT, *TO_FILES, "--resume", *flags]
    job = processes.start_sources(*command, stdin=subprocess.PIPE)
    feed(job, header + "".join(rows[:58]))
    for count in range(58, 62):  # No further row, checkpoint or end has to come first.
        lines_reach(processes, "stdin", count)
        feed(job, rows[count])
    lines_reach(processes, "stdin", 62)
    job.kill_family()
    job = processes.start_sources(*command, stdin=subprocess.PIPE)
    feed(job, header + "".join(rows[62:]))
    job.popen.stdin.close()
    job.end(0)
    expected = by_a_plain_loop(pooled({"stdin": frame}, lambda one: one.index), exact_lasso())
    assert_all_have(processes, expected, columns=() if "--no-checkpoint" in flags else ("prediction",))


@pytest.mark.slow
@WHEREVER_LEARNED
def test_a_late_row_is_predicted_before_it_is_learned_and_keeps_its_number(processes, flags):
    frame = readings(0, 60)
    frame.loc[[41, 51], "time"] = frame.loc[[30, 45], "time"].to_numpy()
    frame.loc[41, "y"] += 100
    header, *rows = frame.to_csv(index=False).splitlines(keepends=True)
    command = [["-"], *EXACT, *TO_FILES, "--time", "time", "--every", "1s", "--resume", *flags]

    def started(text, lines, *more):
        job = processes.start_sources(*command, *more, stdin=subprocess.PIPE)
        feed(job, header + text)
        lines_reach(processes, "stdin", lines)
        return job

    job = started("".join(rows[:41]), 40)
    feed(job, rows[41])
    [late] = [line for line in lines_reach(processes, "stdin", 41) if line["row"] == "42"]
    coef, intercept = pooled_lasso(frame[FEATURES][:40].to_numpy(), frame["y"][:40].to_numpy(), ALPHA)
    assert float(late["prediction"]) == pytest.approx(frame.loc[41, FEATURES] @ coef + intercept, abs=2e-4)
    job.signal(signal.SIGTERM)  # Its checkpoint has row 42, and not row 41, whose interval is still open.
    job.end(1)
    job = started("".join(rows[42:51]), 50)
    feed(job, rows[51])
    lines_reach(processes, "stdin", 51)
    job.kill_family()
    job = started("".join(rows[52:]), 59)
    job.popen.stdin.close()
    job.end(0)
    lines = sorted(written(processes, "stdin"), key=lambda line: int(line["row"]))
    assert rows_of(lines) == list(range(1, 61))
    assert_array_equal(numbers(lines, "target"), frame["y"])


@WHEREVER_LEARNED
def test_no_checkpoint_passes_lines_that_could_not_be_written(processes, flags):
    frames = frames_with_gaps(400)
    command = [saved(processes, frames), *EXACT, *TO_FILES, *flags, "--resume"]
    job = processes.start_sources(*command, "--pace", 20)
    lines_reach(processes, "s1", 5)
    (processes.folder / "out").rename(processes.folder / "away")
    assert "cannot write out/s" in job.end(1).err
    (processes.folder / "away").rename(processes.folder / "out")
    processes.start_sources(*command).end(0)
    assert_all_have(processes, by_a_plain_loop(pooled(frames, lambda one: one.index), exact_lasso()))


@pytest.mark.slow
def test_a_sensor_that_was_started_by_itself_outlasts_a_failing_disk(processes):
    frame = frames_with_gaps()["s1"][:24]
    header, *rows = frame.to_csv(index=False).splitlines(keepends=True)
    address = f"tcp://127.0.0.1:{free_port()}"
    run = processes.start("coordinator", "--bind", address, "--sensors", 1, *TO_FILES)
    sensor = processes.start("sensor", "-", "--connect", address, stdin=subprocess.PIPE)
    feed(sensor, header + "".join(rows[:10]))
    lines_reach(processes, "stdin", 10)
    (processes.folder / "out").rename(processes.folder / "away")
    feed(sensor, "".join(rows[10:]))
    run.wait_until_it_says("cannot write out/stdin.csv")
    assert not processes.estimate()["checkpoint_instant"]
    (processes.folder / "away").rename(processes.folder / "out")
    assert rows_of(lines_reach(processes, "stdin", 24)) == list(range(1, 25))
    sensor.popen.stdin.close()
    run.end(0)


def test_lines_wait_for_a_disk_only_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(predicting, "_MOST_HELD_BYTES", 10_000)
    model = Model(config_for("--predictions", tmp_path / "out"), Design("y", ("x",)))
    predictions = predicting.Predictions(model, pytest.fail)
    predictions.open("run", ["s"])
    shutil.rmtree(tmp_path / "out")
    X, y, numbers = np.ones((200, 1)), np.ones(200), np.arange(200)
    rows = Predictable(numbers + 1, numbers, numbers * 0, X, y, y > 0, X[:, :0], 0)
    for error in (WriteError, RunError):
        learned = model.new_round(Batch.one_instant(X, y))
        with predictions.of_round(learned, {"s": rows}):
            model.learn(learned, Alone(), NO_BLOCKS)
        with pytest.raises(error, match="cannot write"):
            predictions.try_flush()


@WHEREVER_LEARNED
def test_a_source_is_never_replaced(processes, flags):
    files = saved(processes, frames_with_gaps())
    source = (processes.folder / "s1.csv").read_bytes()
    processes.start_sources(files, "--predictions", ".", "--overwrite", *flags).end().refused("no predictions")
    assert (processes.folder / "s1.csv").read_bytes() == source


@pytest.mark.slow
def test_the_predictions_of_another_run_are_refused(processes):
    files = saved(processes, frames_with_gaps())
    processes.run_sources(files, *TO_FILES, out="first")
    processes.start_sources(files, *TO_FILES, "--out", "second").end().refused("another run's predictions")
    processes.run_sources(files, "--predictions", "other", out="second")


def config_for(*flags):
    return run_options(run_command.make_context("run", ["s.csv", *map(str, flags)]), ["s.csv"]).run


@pytest.mark.parametrize("start", ["mqtt://", "mqt://", "mqtt:/"])
def test_an_address_with_a_password_is_refused_without_showing_it(start):
    with pytest.raises(InputError, match="MQTT address") as refusal:
        config_for("--predictions", f"{start}me:hunter2@127.0.0.1/a")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("place", ["100%41 süß", os.fsdecode(b"caf\xe9"), "mqtt://m%40e@127.0.0.1/soft"])
def test_resume_keeps_the_place_unless_another_or_none_is_given(tmp_path, place):
    folder = Folder(shutil.copytree(ROOT / "tests" / "formats" / "1-forecast" / "results", tmp_path / "results"))
    resume, destination = ["--resume", "--out", folder.path], config_for("--predictions", place).predictions
    assert config_for(*resume).predictions is None
    manifest = replace(folder.read_manifest(), predictions=destination.text)
    (folder.checkpoints / "run.json").write_bytes(msgspec.json.encode(manifest))
    assert config_for(*resume).predictions == destination
    assert config_for(*resume, "--predictions", "other").predictions.place == b"other"
    assert config_for(*resume, "--predictions", "").predictions is None


def test_a_centre_refuses_rows_to_predict_that_do_not_fit_their_batch():
    X, y, labels = np.arange(6.0).reshape(3, 2), np.array([1, np.nan, 3]), np.arange(1, 4)
    rows = Predictable(labels, labels, np.array([0, 0, 1]), X, y, ~np.isnan(y), X * np.nan, 5, "journal", 2)
    batch, message = Batch(X[::2], y[::2], np.arange(3)), forwarded.packed(rows)
    np.testing.assert_equal(forwarded.unpacked(message, batch, 2, "journal", 2), rows)
    changes = [{"instants": np.array([0, 1, 0])}, {"instants": labels}, {"numbers": -labels}, {"ahead": X[1:]}]
    changes += [{"is_complete": y > 1}, {"features": X * np.nan}, {"targets": X[:, 1] * np.inf}]
    wrong = [forwarded.packed(rows._replace(**change)) for change in changes]
    for one in (*wrong, replace(message, labels=message.labels[1:]), replace(message, targets=Numbers(b"1", False))):
        with pytest.raises(MalformedError):
            forwarded.unpacked(one, batch, 2, "journal", 2)


# MQTT.


@WHEREVER_LEARNED
def test_messages_on_a_topic_for_each_sensor(processes, flags):
    frames, broker = frames_with_gaps(), Broker(processes)
    port, authority = broker.secure("me", "hunter2")
    with broker.start().listening("soft/#") as heard:
        command = [*EXACT, *flags, "--predictions", f"mqtts://me@127.0.0.1:{port}/soft", "--mqtt-ca", authority]
        job = processes.start_sources(
            saved(processes, frames), *command, environment={"DISTSPARSE_MQTT_PASSWORD": "hunter2"}
        )
        assert "warning" not in job.end(0).err
        table = by_a_plain_loop(pooled(frames, lambda one: one.index), exact_lasso())
        wait_for(lambda: len(heard) == len(table))
    for name, expected in table.groupby("sensor"):
        lines = [json.loads(message.payload) for message in heard if message.topic == f"soft/{name}"]
        assert_has(
            [{"target": "", "residual": "", **{key: str(value) for key, value in line.items()}} for line in lines],
            expected,
        )
    stored = [path for path in (processes.folder / "results").rglob("*") if path.is_file()]
    assert not any(b"hunter2" in path.read_bytes() for path in stored)


def test_a_soft_sensor_between_two_topics(processes):
    broker, [(X, y)] = Broker(processes).start(), distinct_parts(1, 30)
    circle = processes.start_sources(
        [broker.url("plant/#")], "--predictions", broker.url("plant/soft"), "--out", "circle"
    )
    without_target = [json.dumps(dict(zip(COLUMNS, row, strict=True))) for row in X[20:].tolist()]
    job = processes.start_sources([broker.url("plant/a")], *EXACT, "--target", "y", "--predictions", broker.url("soft"))
    job.wait_until_it_says("subscribed")
    circle.wait_until_it_says("subscribed")
    with broker.listening("soft/a") as heard:
        broker.publish("plant/a", [*messages_of(X[:20], y[:20]), *without_target])
        wait_for(lambda: len(heard) == 30)
    coef, intercept = pooled_lasso(X[:20], y[:20], ALPHA)
    last = [json.loads(message.payload) for message in heard[20:]]
    assert all(list(line) == ["row", "time", "prediction"] for line in last)
    assert_allclose([line["prediction"] for line in last], X[20:] @ coef + intercept, atol=2e-4)
    circle.end().refused("would read the messages of --predictions")
