"""Whole runs that align sensors by the clock, against pandas and scikit-learn."""

import gzip
import io
import json
import os
import signal
import time

import numpy as np
import pandas as pd
import pytest
from cases import on_each_launcher, slow_case
from numpy.testing import assert_allclose
from processes import assert_is_lasso, values_of
from reference import pooled_lasso
from stamped import ALPHA, FEATURES, assert_is_aged_lasso, in_intervals, readings

TIMED = ["--time", "time", "--alpha", ALPHA, "--target", "y"]
AGED = [*TIMED, "--every", "5min", "--half-life", "2h"]
# One starts late, one ends early, and they run at different rates.
FRAMES = [readings(0, 600), readings(1, 90, "2025-03-13 13:00", seconds=200), readings(2, 900, seconds=10)]


def write(processes, frames, **options):
    for k, frame in enumerate(frames):
        frame.to_csv(processes.folder / f"s{k}.csv", index=False, **options)
    return [f"s{k}.csv" for k in range(len(frames))]


@pytest.mark.parametrize("average", [False, True], ids=["rows", "means"])
@on_each_launcher("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_the_result_is_the_lasso_with_the_stamps_weights(processes, launcher, flags, average):
    flags = [*AGED, *flags, *(["--average"] if average else []), "--report-every", 1]
    estimate = processes.run_sources(write(processes, FRAMES), *flags, mpi=launcher)
    frames = [in_intervals(frame, "5min", average).dropna() for frame in FRAMES]
    assert_is_aged_lasso(estimate, frames, "5min", "2h")
    assert estimate["certified"]
    ends = pd.concat(frames).index.unique().sort_values() + pd.Timedelta("5min")
    for name in ("metrics.csv", "coefficients.csv"):
        assert list(pd.read_csv(processes.folder / "results" / name)["time"]) == list(ends.strftime("%FT%TZ"))
    assert estimate["sensors"][1]["had_data"][0][0] == frames[1].index[0].strftime("%FT%TZ")


def test_each_instant_is_solved_and_decay_counts_empty_ones(processes):
    flags = [*TIMED, "--every", "20s", "--forgetting", 0.999, "--alpha", 2, "--decay", 0.5, "--tol", 1e-10]
    processes.run_sources(write(processes, FRAMES), *flags, "--report-every", 1)
    pooled = pd.concat(in_intervals(frame, "20s") for frame in FRAMES)
    numbers = np.asarray((pooled.index - pooled.index.min()) // pd.Timedelta("20s") + 1)
    table = pd.read_csv(processes.folder / "results" / "coefficients.csv").set_index("instant")
    assert list(table.index) == sorted(set(numbers))
    for instant in table.index[50::97]:
        rows, ages = pooled[numbers <= instant], instant - numbers[numbers <= instant]
        estimate = {"coef": table.loc[instant, FEATURES], "intercept": table.loc[instant, "intercept"]}
        coef, intercept = pooled_lasso(
            rows[FEATURES].to_numpy(), rows["y"].to_numpy(), 2 / instant**0.5, weights=0.999**ages
        )
        assert_allclose([*estimate["coef"], estimate["intercept"]], [*coef, intercept], atol=1e-4)


@pytest.mark.slow
def test_dista_is_dista_on_the_same_rows_by_count(processes, launcher):
    """With a row in most intervals, rows without cells keep the same places."""
    frames = [in_intervals(frame, "5min", average=True) for frame in FRAMES]
    grid = pd.concat(frames).index.unique().sort_values()
    flags = ["--solver", "dista", "--alpha", ALPHA, "--max-sweeps", 5, "--forgetting", 0.97, "--target", "y"]
    by_time = processes.run_sources(
        write(processes, FRAMES), *flags, *TIMED, "--every", "5min", "--average", mpi=launcher
    )
    by_count = write(processes, [frame.reindex(grid) for frame in frames], na_rep="NA")
    assert_allclose(values_of(by_time), values_of(processes.run_sources(by_count, *flags, out="counted")), atol=1e-9)


@pytest.mark.parametrize(
    "flags", [[], slow_case(["--fusion"]), slow_case(["--regret"]), ["--solver", "dista"]], ids=str
)
def test_a_gap_of_a_year_costs_nothing(processes, flags):
    frames = [pd.concat([readings(k, 60), readings(k + 1, 60, "2026-03-13")]) for k in range(2)]
    estimate = processes.run_sources(write(processes, frames), *TIMED, "--every", "1s", "--half-life", "1h", *flags)
    assert estimate["instants"] > 31e6
    assert estimate["sensors"][0]["rounds"] < (60_000 if "dista" in flags else 6000)
    if "dista" not in flags:
        assert_is_aged_lasso(estimate, [in_intervals(frame, "1s") for frame in frames], "1s", "1h")


def test_order_and_wild_stamps_change_nothing(processes):
    wild = readings(5, 2).assign(time=pd.to_datetime(["1970-01-01 00:00:07", "2035-03-13 12:00:00"]))
    spoiled = [
        FRAMES[0][::-1],
        FRAMES[1].sample(frac=1, random_state=0),
        pd.concat([FRAMES[2][:9], wild, FRAMES[2][9:]]),
    ]
    ended = processes.start_sources(write(processes, spoiled), *AGED, "--lags", "0:1").end(0)
    assert "s2.csv, line 11: 1970-01-01T00:00:07Z is far from the other stamps" in ended.err
    assert "s2.csv, line 12: 2035-03-13T12:00:00Z is far" in ended.err
    assert "a lag counts a sensor's rows" in ended.err
    assert "newest" not in ended.err
    frames = [in_intervals(frame, "5min") for frame in FRAMES]
    frames = [frame.assign(**{f"{name}1": frame[name].shift().to_numpy() for name in FEATURES}) for frame in frames]
    assert_is_aged_lasso(processes.estimate(), frames, "5min", "2h", ["a", "a1", "b", "b1", "c", "c1"])
    assert [sensor["skipped"] for sensor in processes.estimate()["sensors"]] == [1, 1, 3]


def test_time_alone_sorts_the_rows(processes):
    shuffled = FRAMES[0].sample(frac=1, random_state=0)
    estimate = processes.run_sources(write(processes, [shuffled]), *TIMED, "--forgetting", 0.98)
    expected = processes.run_sources(write(processes, [FRAMES[0]]), *TIMED[2:], "--forgetting", 0.98, out="sorted")
    assert (estimate["coef"], estimate["time"]) == (expected["coef"], None)


def test_lags_of_means_count_intervals_and_predict_does_the_same(processes):
    sources = write(processes, FRAMES[:2])
    estimate = processes.run_sources(
        sources, *AGED, "--average", "--features", "a", "--lags", "0:2", "--target-lags", 1
    )
    frames = [in_intervals(frame, "5min", average=True) for frame in FRAMES[:2]]
    frames = [f.assign(a1=f["a"].shift(1), a2=f["a"].shift(2), y1=f["y"].shift(1)) for f in frames]
    assert_is_aged_lasso(estimate, frames, "5min", "2h", ["a", "a1", "a2", "y1"])

    printed = pd.read_csv(io.StringIO(processes.start("predict", "results", sources[1]).end(0).out))
    frame, used = frames[1].dropna(subset="y"), np.flatnonzero(estimate["coef"])
    expected = frame[["a", "a1", "a2", "y1"]].to_numpy()[:, used] @ np.array(estimate["coef"])[used]
    assert_allclose(printed["prediction"], expected + estimate["intercept"], atol=1e-9)
    assert list(printed["time"]) == list((frame.index + pd.Timedelta("5min")).strftime("%FT%TZ"))


def test_predictions_come_in_order_of_time_with_their_rows(processes):
    shuffled = FRAMES[0].sample(frac=1, random_state=0).reset_index(drop=True)
    estimate = processes.run_sources(write(processes, [shuffled]), *AGED)
    expected = shuffled[FEATURES].to_numpy() @ estimate["coef"] + estimate["intercept"]
    processes.start("predict", "results", "s0.csv", "--out", "p.csv").end(0)
    printed = pd.read_csv(processes.folder / "p.csv")
    assert list(printed["time"]) == list(FRAMES[0]["time"].dt.strftime("%FT%TZ"))
    assert_allclose(printed["prediction"], expected[printed["row"] - 1], atol=1e-9)
    processes.start("predict", "results", *write(processes, [shuffled[FEATURES]]), "--out", "p.csv").end(0)
    assert_allclose(pd.read_csv(processes.folder / "p.csv")["prediction"], expected, atol=1e-9)


@on_each_launcher("flags", [[], ["--fusion"]], ids=["network", "fusion"])
def test_weights(processes, launcher, flags):
    frames = [frame.assign(w=np.arange(len(frame)) % 5 * (k + 0.5)) for k, frame in enumerate(FRAMES)]
    estimate = processes.run_sources(write(processes, frames), *AGED, "--weights", "w", *flags, mpi=launcher)
    assert_is_aged_lasso(estimate, [in_intervals(frame, "5min") for frame in frames], "5min", "2h")
    estimate = processes.run_sources(write(processes, frames), "--alpha", ALPHA, "--weights", "w", *flags, out="plain")
    pooled = pd.concat(frames)
    expected = pooled_lasso(pooled[FEATURES].to_numpy(), pooled["y"].to_numpy(), ALPHA, weights=pooled["w"].to_numpy())
    assert_allclose(values_of(estimate), [*expected[0], expected[1]], atol=1e-6)


def write_days(folder, frame, days):
    """Two instruments, each with a file a day."""
    folder.mkdir(exist_ok=True)
    for day in days:
        rows = frame[frame["time"].dt.day == day]
        rows[["time", "a", "b"]].to_csv(folder / f"{day}_gas.csv", index=False)
        later = rows.assign(time=rows["time"] + pd.Timedelta("1s"))
        later[["y", "c", "time"]].to_csv(folder / f"{day}_dust.csv", index=False, sep=";", decimal=",")
        yield from (rows[["time", "a", "b"]], later[["time", "c", "y"]])


@pytest.mark.parametrize("flags", [[], slow_case(["--fusion"])], ids=["network", "fusion"])
def test_folders_with_a_missing_day_and_a_new_one_on_resume(processes, flags):
    flags = [*TIMED, "--every", "1h", "--half-life", "1d", "--average", "--features", "a,b,c", *flags]
    frames = {name: readings(k, 1000, "2025-03-08", seconds=400) for k, name in enumerate(["north", "south"])}
    written = {name: [] for name in frames}
    for days, more in (([8, 9, 11], []), ([12], ["--resume"])):
        for name, frame in frames.items():
            written[name] += write_days(processes.folder / name, frame, days)
        estimate = processes.run_sources(["north", "south/"], *flags, *more)
        means = [in_intervals(pd.concat(parts), "1h", average=True) for parts in written.values()]
        assert_is_aged_lasso(estimate, means, "1h", "1D")
    assert [sensor["name"] for sensor in estimate["sensors"]] == ["north", "south"]

    list(write_days(processes.folder / "north", frames["north"], [10]))
    processes.start_sources(["north", "south"], *flags, "--resume").end().refused("north has changed since")


def test_rows_added_to_the_last_interval_count_once(processes):
    processes.run_sources(write(processes, [FRAMES[0][:301], FRAMES[1][:5]]), *AGED)
    estimate = processes.run_sources(write(processes, FRAMES[:2]), *AGED, "--resume")
    assert_is_aged_lasso(estimate, [in_intervals(frame, "5min") for frame in FRAMES[:2]], "5min", "2h")
    processes.start_sources(["s0.csv", "s1.csv"], *AGED, "--average", "--resume").end().refused("average was off")


def test_a_long_table_gives_a_process_for_each_sensor(processes, launcher):
    names = ["10", "9", "=north, 2"]
    table = pd.concat(frame.assign(site=name) for frame, name in zip(FRAMES, names, strict=True)).sort_values("time")
    sources = write(processes, [table[:700], table[700:]])
    flags = [*AGED, "--average", "--sensor-column", "site"]
    processes.start("run", *sources, *flags, mpi=launcher, ranks=4).end(0)
    estimate = processes.estimate()
    means = [in_intervals(frame, "5min", average=True).dropna() for frame in FRAMES]
    assert_is_aged_lasso(estimate, means, "5min", "2h")
    assert {sensor["name"]: sensor["rows"] for sensor in estimate["sensors"]} == dict(
        zip(names, map(len, means), strict=True)
    )
    assert len({sensor["pid"] for sensor in estimate["sensors"]}) == 3

    printed = pd.read_csv(io.StringIO(processes.start("predict", "results", *write(processes, [table])).end(0).out))
    own = printed[printed["sensor"] == "'=north, 2"]
    assert_allclose(own["prediction"], means[2][FEATURES].to_numpy() @ estimate["coef"] + estimate["intercept"])


def as_json(frame):
    nested = (
        {"time": row.time.isoformat(), "air": {"a": row.a, "b": row.b, "c": row.c}, "y": row.y}
        for row in frame.itertuples()
    )
    return "".join(json.dumps(message) + "\n" for message in nested)


@pytest.mark.parametrize("average", [False, True], ids=["rows", "means"])
@pytest.mark.parametrize("flags", [[], slow_case(["--fusion"])], ids=["network", "fusion"])
def test_a_pipe_that_falls_behind_gives_the_same(processes, flags, average):
    for name in ("fast", "slow"):
        os.mkfifo(processes.folder / name)
    job = processes.start_sources(["fast", "slow"], *AGED, "--wait", 0.2, *flags, *(["--average"] if average else []))
    wild = readings(5, 1).assign(time=pd.Timestamp("2026-03-13"))
    with (processes.folder / "slow").open("w") as slow:
        print(as_json(FRAMES[2][:20]), file=slow, flush=True)
        (processes.folder / "fast").write_text(as_json(pd.concat([FRAMES[0][:50], wild, FRAMES[0][50:]])))
        last = (FRAMES[0]["time"].iloc[-1].floor("5min") + pd.Timedelta("5min")).strftime("%FT%TZ")
        processes.wait_for_estimate(lambda estimate: estimate["time"] == last)
        print(as_json(FRAMES[2][20:]), file=slow)
    assert "fast, line 51: 2026-03-13T00:00:00Z is far" in job.end(0).err
    frames = [in_intervals(frame, "5min", average).dropna() for frame in FRAMES[::2]]
    assert_is_aged_lasso(processes.estimate(), frames, "5min", "2h")
    assert processes.estimate()["sensors"][1]["late"] >= 880


def test_a_live_row_without_a_stamp_has_its_arrival(processes):
    os.mkfifo(processes.folder / "feed")
    job = processes.start_sources(["feed"], "--every", "100ms", "--alpha", ALPHA)
    with (processes.folder / "feed").open("w") as writer:
        for k, rows in enumerate([FRAMES[0][:40], FRAMES[0][40:80]], 1):
            before = time.time()
            print(rows[[*FEATURES, "y"]].to_csv(index=False, header=k == 1), file=writer, flush=True)
            estimate = processes.wait_for_estimate(lambda estimate, k=k: estimate["rows"] == 40 * k)
            assert before < pd.Timestamp(estimate["time"]).timestamp() < time.time()
    job.end(0)
    assert_is_lasso(
        processes.estimate(), [(FRAMES[0][FEATURES][:80].to_numpy(), FRAMES[0]["y"][:80].to_numpy())], ALPHA
    )


def test_an_interrupted_run_ends_where_a_whole_one_does(processes, launcher):
    sources, flags = write(processes, FRAMES), [*TIMED, "--every", "30s", "--half-life", "1h", "--no-polish"]
    whole = processes.run_sources(sources, *flags, mpi=launcher, out="whole")
    job = processes.start_sources(sources, *flags, "--pace", 100, mpi=launcher)
    processes.wait_for_estimate(lambda estimate: estimate["instants"] > 30)
    os.kill(processes.estimate()["sensors"][0]["pid"], signal.SIGTERM) if launcher else job.signal(signal.SIGTERM)
    job.end()
    assert not processes.estimate()["finished"]
    resumed = processes.run_sources(sources, *flags, "--resume", mpi=launcher)
    assert_allclose(values_of(resumed), values_of(whole), rtol=0, atol=1e-9)
    assert (resumed["rows"], resumed["sweeps"]) == (whole["rows"], whole["sweeps"])


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--every", "5min"], ["s0.csv: --every needs --time"]),
        ([*TIMED, "--half-life", "1h"], ["--half-life needs --every"]),
        ([*AGED, "--forgetting", 0.9], ["either --half-life or --forgetting"]),
        ([*AGED, "--rows-per-instant", 3], ["either --every or --rows-per-instant"]),
        ([*TIMED, "--every", "5m"], ["--every must be a duration such as"]),
        ([*TIMED, "--timezone", "Europe/Berlim"], ["Europe/Berlin"]),
        (["--time", "tmie"], ['did you mean "time"']),
        (["--time", "a"], ["s0.csv, line", "--time-format s, ms"]),
        (["--weights", "a"], ["s0.csv, line", "is not a number from 0 up"]),
        (["--sensor-column", "time", "--target", "time"], ["cannot be in the model too"]),
    ],
    ids=lambda value: " ".join(map(str, value))[-30:],
)
def test_what_cannot_work_is_refused(processes, flags, words):
    processes.start_sources(write(processes, [FRAMES[0][:5]]), *flags).end().refused(*words)


def test_aberdeen(processes, measured):
    folders, features = sorted((measured / "aberdeen").iterdir()), ["P1", "temperature", "humidity"]
    flags = ["--time", "timestamp", "--every", "10min", "--average", "--half-life", "1d", "--target", "P2"]
    ended = processes.start_sources(folders, *flags, "--features", ",".join(features), "--alpha", 0.01).end(0)
    tables = (pd.concat(pd.read_csv(path, sep=";") for path in folder.iterdir()) for folder in folders)
    tables = (table[[*features, "P2"]].assign(time=pd.to_datetime(table["timestamp"])) for table in tables)
    means = [in_intervals(table, "10min", average=True) for table in tables]
    assert_is_aged_lasso(processes.estimate(), means, "10min", "1D", features, "P2", alpha=0.01)
    assert "warning" not in ended.err.replace("warning: humidity varies", "")
    assert "When each sensor had data" in (processes.folder / "results" / "report.html").read_text()


def test_lorawan(processes, measured):
    (path,) = (measured / "lorawan").iterdir()
    flags = ["--time", "_timestamp", "--every", "1h", "--half-life", "30d", "--target", "object.temperature"]
    estimate = processes.run_sources([path], *flags, "--features", "object.pressure,txInfo.dr", "--alpha", ALPHA)
    table = pd.json_normalize([json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()])
    frame = in_intervals(table.assign(time=pd.to_datetime(table["_timestamp"], unit="ms")), "1h")
    assert_is_aged_lasso(estimate, [frame], "1h", "30D", ["object.pressure", "txInfo.dr"], "object.temperature")
    assert processes.run_sources([path], *flags, out="all keys")["rows"] > 5000


def test_a_sensor_with_a_wrong_clock_is_not_passed_over_in_silence(processes):
    frames = [FRAMES[0], readings(1, 1, "2035-01-01"), readings(1, 3, "2026-01-01")]
    ended = processes.start_sources(write(processes, frames[:2]), *AGED).end(0)
    assert "s1.csv, line 2: 2035" in ended.err
    assert_is_aged_lasso(processes.estimate(), [in_intervals(FRAMES[0], "5min")], "5min", "2h")
    ended = processes.start_sources(write(processes, frames), *AGED, "--overwrite").end(0)
    assert "to 2026-01-01T00:00:00Z, so earlier rows have lost their weight" in ended.err
    assert "its rows count only as 3 would" in ended.out


def test_a_long_tables_other_sensors_settle_the_day_and_ids_may_have_a_point(processes):
    early, late = readings(0, 50, "2025-03-02"), readings(1, 50, "2025-03-13")
    tables = [early[:20].assign(site=1), pd.concat([early[20:].assign(site=1.0), late.assign(site=2.0)])]
    sources = write(processes, tables, date_format="%d/%m/%Y %H:%M:%S")
    estimate = processes.run_sources(sources, *TIMED, "--every", "5min", "--sensor-column", "site")
    assert [sensor["name"] for sensor in estimate["sensors"]] == ["1", "2"]
    assert_is_aged_lasso(estimate, [in_intervals(frame, "5min") for frame in (early, late)], "5min")


def test_a_file_an_hour_across_the_repeated_hour(processes):
    frame = readings(0, 200, "2024-10-26 23:00")
    (processes.folder / "north").mkdir()
    for hour, rows in frame.groupby(frame["time"].dt.floor("h")):
        local = rows["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin").dt.tz_localize(None)
        rows.assign(time=local).to_csv(processes.folder / "north" / f"{hour:%d%H}.csv", index=False)
    estimate = processes.run_sources(["north"], *AGED, "--timezone", "Europe/Berlin")
    assert_is_aged_lasso(estimate, [in_intervals(frame, "5min")], "5min", "2h")
