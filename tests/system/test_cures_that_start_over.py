"""The cures of a live run that --resume refuses. Each warning must say so, and the new run must be free of it."""

import json
import os
import re
import shlex
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
from broker import Broker
from plant import ALPHA, as_part, readings
from processes import assert_is_lasso, wait_for

POWER = ["--target", "power", "--alpha", ALPHA]
BY_MINUTE = ["--time", "t", "--every", "1min", "--average"]
START = 1_700_000_040


def piped(processes, flags, first, later=()):
    """Run on these lines of a pipe, and return the warnings. The later ones come once the columns are chosen."""
    (processes.folder / "results" / "estimate.json").unlink(missing_ok=True)
    job = processes.start_sources(["-"], *flags, "--overwrite", stdin=subprocess.PIPE)
    job.popen.stdin.write("".join(f"{line}\n" for line in first).encode())
    if later:
        job.popen.stdin.flush()
        processes.wait_for_estimate(bool)
    job.popen.communicate("".join(f"{line}\n" for line in later).encode())
    return re.findall("warning: (.*)", job.end(0).err)


def advice(warnings, claim, pattern):
    """Return what the pattern's group finds, as words, after a warning with this claim has asked for a new run."""
    (text,) = (text for text in warnings if claim in text)
    found = re.search(f"(?i:new run|start over).*?{pattern}", text)
    assert found, text
    return shlex.split(found[1])


def test_local_days_a_fixed_offset_a_carried_value_and_a_column_with_words(processes):
    times = pd.date_range("2024-03-01 00:30", periods=40 * 12, freq="2h")  # Berlin has no 02:30 on 31 March.
    table = pd.DataFrame(readings(len(times), 0), times.rename("t"))
    table["valve"] = np.where(np.arange(len(table)) % 120 == 0, table["wind"], np.nan)
    lines = table.assign(temperature=["warming up"] * 12 + table["temperature"][12:].tolist()).to_csv().splitlines()
    flags = [*POWER, "--time", "t", "--average"]
    warnings = piped(processes, [*flags, "--timezone", "Europe/Berlin", "--every", "1d"], lines[:13], lines[13:])

    flags += advice(warnings, "start at midnight in UTC", r"(--every \w+)$")
    flags += [*advice(warnings, "skip this time", "give that to (--timezone)"), "+01:00"]
    flags += advice(warnings, "Most rows", r"pass (--carry \S+),")
    flags += [*advice(warnings, "starts with words", "name them with (--missing)"), "warming up"]
    assert piped(processes, flags, lines[:13], lines[13:]) == []
    means = table.resample("D").mean().ffill()[1:]
    assert processes.estimate()["features"] == ["wind", "temperature", "valve"]
    assert_is_lasso(processes.estimate(), [(means.drop(columns="power").to_numpy(), means["power"].to_numpy())], ALPHA)


def test_a_late_key_useless_cycles_and_lags_that_are_no_forecast(processes):
    rows = [{"t": START + 6 * 3600 * k, **row} for k, row in enumerate(readings(80, 0))]
    first = [json.dumps({key: row[key] for key in ("t", "wind", "power")}) for row in rows[:10]]
    later, flags = list(map(json.dumps, rows[10:])), [*POWER, "--time", "t", "--cycles", "1d", "--lags", "2:3"]
    warnings = piped(processes, flags, first, later)

    flags += [*advice(warnings, "temperature came after", "among (--features)"), "wind,temperature"]
    flags += advice(warnings, "constant or repeat others", "(--every .*) leaves them out")
    flags += advice(warnings, "no forecast's", "(--horizon .*)")
    assert [text.partition(",")[0] for text in piped(processes, flags, first, later)] == ["left out of --cycles"]
    lags = [f"{name}[-{lag}]" for name in ("wind", "temperature") for lag in (2, 3)]
    assert (processes.estimate()["features"][:4], len(processes.estimate()["features"])) == (lags, 7)


@pytest.mark.parametrize(
    ("head", "claim", "features"),
    [
        (["400,410,420"], "is taken for a row", ["400", "410"]),
        (["Device,PZEM-004T,Kitchen", "V,A,W"], "is taken for units", ["V", "A"]),
    ],
)
def test_another_header(processes, head, claim, features):
    lines = [*head, *(",".join(map(str, row.values())) for row in readings(40, 0))]
    flags = advice(piped(processes, [], lines), claim, r"(--header \d)")
    assert piped(processes, flags, lines) == []
    assert (processes.estimate()["features"], processes.estimate()["rows"]) == (features, 40)


def test_rows_that_come_newest_first(processes):
    """--time would end the warning, but it sorts only files."""
    X, y = as_part(readings(40, 0))
    lines = [f"2024-03-01T00:{k:02}Z,{X[k, 0]},{y[k]}" for k in range(40)]
    flags = [*POWER, "--lags", "1:1"]
    warnings = piped(processes, flags, ["time,wind,power", *lines[::-1]])
    assert advice(warnings, "newest row comes first", "rows (.*)") == ["oldest", "first."]
    assert piped(processes, flags, ["time,wind,power", *lines]) == []
    assert_is_lasso(processes.estimate(), [(X[:-1, :1], y[1:])], ALPHA)


def test_mixed_quantities_get_columns_and_so_does_a_late_one(processes):
    rows = readings(100, 0)
    lines = [f"{START + 60 * k},{name},{value}" for k, row in enumerate(rows) for name, value in row.items()]
    first = ["t,name,value", *(line for line in lines[:180] if "temperature" not in line)]
    flags = ["--alpha", ALPHA, *BY_MINUTE, "--target-lags", 1]
    warnings = piped(processes, flags, first, lines[180:])

    flags += [*advice(warnings, "mixes rows", r"pass (--pivot \S+) and name one of them with --target"), *POWER]
    warnings = piped(processes, flags, first, lines[180:])
    assert len(warnings) == 1

    flags += [*advice(warnings, "temperature came after", "among (--features)"), "wind,temperature"]
    assert not any("came after" in text for text in piped(processes, flags, first, lines[180:]))
    X, y = as_part(rows)
    assert_is_lasso(processes.estimate(), [(np.column_stack([X[60:], y[59:-1]]), y[60:])], ALPHA)


def test_rows_that_are_sorted_by_name_are_given_as_a_file(processes):
    rows = readings(80, 0)
    lines = ["t,name,value"]
    lines += [f"{START + 60 * k},{name},{row[name]}" for name in rows[0] for k, row in enumerate(rows)]
    flags = [*POWER, *BY_MINUTE, "--pivot", "name,value"]
    job = processes.start_sources(["-"], *flags, "--out", "piped", stdin=subprocess.PIPE)
    job.popen.stdin.write("".join(f"{line}\n" for line in lines[:81]).encode())
    job.popen.stdin.flush()
    job.wait_until_it_says("rows that are sorted by name must be given as a file")
    job.kill_family()

    (processes.folder / "sorted.csv").write_text("\n".join([*lines, ""]))
    assert "warning" not in processes.start_sources(["sorted.csv"], *flags).end(0).err
    X, y = as_part(rows)
    assert processes.estimate()["features"] == ["temperature", "wind"]
    assert_is_lasso(processes.estimate(), [(X[:, ::-1], y)], ALPHA)


@pytest.mark.slow
def test_two_sites_whose_readings_are_mixed_become_sources_of_their_own(processes):
    def lines(*sites):
        return ["t,site,name,value"] + [
            f"{START + 60 * k + site},site {site},{name},{value + 100 * site * (name == 'power')}"
            for k, row in enumerate(readings(80, 0))
            for site in sites
            for name, value in row.items()
        ]

    flags = [*POWER, *BY_MINUTE, "--pivot", "name,value"]
    assert advice(piped(processes, flags, lines(0, 1)), "mixes rows", "as (sources) of their own")
    for site in (0, 1):
        os.mkfifo(processes.folder / f"site{site}")
    job = processes.start_sources(["site0", "site1"], *flags, "--overwrite")
    for site in (0, 1):
        (processes.folder / f"lines{site}").write_text("\n".join([*lines(site), ""]))
        processes.start_shell(f"cat lines{site} > site{site}")
    assert "mixes" not in job.end(0).err
    assert [sensor["rows"] for sensor in processes.estimate()["sensors"]] == [80, 80]


@pytest.mark.parametrize("choice", ["value", "topics"])
def test_bare_numbers(processes, choice):
    broker = Broker(processes).start()
    job = processes.start("run", broker.url("shed/#"), *POWER, "--resume")
    job.wait_until_it_says("subscribed to")
    broker.publish("shed/wind", ["8"])
    broker.publish("shed/power", ["20"])
    job.wait_until_it_says("but that is a topic")
    job.signal(signal.SIGTERM)
    warnings = [text for text in re.findall("warning: (.*)", job.end(1).err) if "message 2" not in text]

    if choice == "value":
        flags, features = advice(warnings, "bare number", "(--target .*?), or"), ["value[-1]"]
    else:
        flags, features = advice(warnings, "bare number", r"(--pivot \S+), --every and --average"), ["wind"]
        assert any(f"pass {shlex.join(flags)} with --every and --average, in a new run" in text for text in warnings)
        flags += ["--every", "100ms", "--average"]
    job = processes.start("run", broker.url("shed/#"), *POWER, *flags, "--resume", "--wait", 0.05)

    def has_learned():
        broker.publish("shed/wind", ["9"])
        broker.publish("shed/power", ["23"])
        return (now := processes.estimate()) and now["rows"] and now

    now = wait_for(has_learned, explain=lambda: job.err, pause=0.1)
    assert (now["features"], now["sensors"][0]["malformed"], now["sensors"][0]["lost_rows"]) == (features, 0, 0)
    assert not re.search("bare number|is a topic", job.err)


@pytest.mark.slow
def test_a_shorter_memory(processes):
    drift = 3 * np.random.default_rng(1).normal(size=1200).cumsum()
    lines = [json.dumps({**row, "power": row["power"] + d}) for row, d in zip(readings(1200, 0), drift, strict=True)]
    flags = advice(piped(processes, ["--tune"], lines), "the shortest memory", "(--memories .*)")
    error = processes.estimate()["sensors"][0]["prediction_error"]
    assert not any("shortest memory" in text for text in piped(processes, ["--tune", *flags], lines))
    assert processes.estimate()["sensors"][0]["prediction_error"] < 0.9 * error
