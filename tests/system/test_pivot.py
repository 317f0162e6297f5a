"""Whole runs on tables with one reading a row, beside pandas and scikit-learn."""

import io
import json
import re
import shlex
import signal

import numpy as np
import pandas as pd
from broker import Broker
from long_tables import EVERY, NAMES, long_table, pandas_means
from processes import values_of
from stamped import ALPHA, assert_is_aged_lasso

FLAGS = ["--time", "time", "--every", EVERY, "--average", "--alpha", ALPHA]
FEATURES, TARGET = NAMES[:2], NAMES[2]


def with_rare_flow(seed):
    table = long_table(seed)
    return table[(table.name != NAMES[0]) | (table.index % 20 < 4)]


def predictions(processes, *arguments, **options):
    return pd.read_csv(io.StringIO(processes.start("predict", "results", *arguments, **options).end(0).out))


def test_a_pivot_of_two_sensors_is_learned_resumed_and_applied(processes):
    tables = {site: with_rare_flow(seed) for seed, site in enumerate(["north", "south"])}
    whole = pd.concat([table.assign(site=site) for site, table in tables.items()]).sort_values("name", kind="stable")
    whole[whole.time < "2025-03-14 05:00"].to_csv(path := processes.folder / "long.csv", index=False)
    flags = ["--pivot", "name,value", "--sensor-column", "site", "--target", TARGET, "--carry", NAMES[0]]
    processes.run_sources([path], *FLAGS, *flags)
    whole.to_csv(path, index=False)
    assert "carry was Flow, inlet, and is now" in processes.start("run", path, "--resume", "--carry", TARGET).end(2).err
    estimate = processes.run_sources([path], "--resume")
    means = [pandas_means(table, carry=NAMES[:1]) for table in tables.values()]
    assert_is_aged_lasso(estimate, means, EVERY, features=FEATURES, target=TARGET)

    *coef, intercept = values_of(estimate)
    expected = (means[1][FEATURES] @ coef + intercept).dropna()
    both = predictions(processes, path).dropna()
    np.testing.assert_allclose(both[both.sensor == "south"].prediction, expected)
    tables["south"].to_csv(processes.folder / "south.csv", index=False)
    piped = processes.start_shell("cat south.csv | distsparse predict results -").end(0).out
    np.testing.assert_allclose(pd.read_csv(io.StringIO(piped)).prediction.dropna(), expected)


def test_topics_are_learned_through_a_stop(processes):
    broker, table = Broker(processes).start(), with_rare_flow(0)[:150]
    means = pandas_means(table, carry=NAMES[:1])[:-1]  # The last interval stays open.

    def publish(rows):
        with broker._client() as client:
            for time, name, value in rows.itertuples(index=False):
                payload = json.dumps({"time": time.isoformat(), "value": value})
                client.publish(f"shed/{name}", payload, 1).wait_for_publish(30)

    flags = ["--pivot", "@topic,value", "--target", TARGET, "--features", ",".join([f'"{NAMES[0]}"', NAMES[1]])]
    job = processes.start("run", broker.url("shed/#"), *FLAGS, *flags, "--carry", f'"{NAMES[0]}"', "--tol", 1e-12)
    job.wait_until_it_says("subscribed to")
    publish(table[:70])
    processes.wait_for_estimate(lambda estimate: estimate["rows"] > 5)
    job.signal(signal.SIGTERM)
    job.end(1)
    publish(table[70:])
    processes.start("run", broker.url("shed/#"), "--resume")
    estimate = processes.wait_for_estimate(lambda estimate: estimate["rows"] == len(means.dropna()))
    assert_is_aged_lasso(estimate, [means], EVERY, features=FEATURES, target=TARGET)


def test_predict_weights_a_mean_as_the_run_did(processes):
    table = pandas_means(long_table()).dropna().reset_index().assign(good=1)
    bad = table.assign(good=0, **dict.fromkeys(NAMES, 50.0))
    pd.concat([table, bad]).to_csv(processes.folder / "marked.csv", index=False)
    table.drop(columns=["good", TARGET]).to_csv(processes.folder / "plain.csv", index=False)
    estimate = processes.run_sources(["marked.csv"], *FLAGS, "--weights", "good")
    assert_is_aged_lasso(estimate, [table.set_index("time")], EVERY, features=FEATURES, target=TARGET)
    *coef, intercept = values_of(estimate)
    for file in ("marked.csv", "plain.csv"):
        np.testing.assert_allclose(predictions(processes, file).prediction, table[FEATURES] @ coef + intercept)


def test_names_with_serial_numbers_get_flags_that_work(processes):
    means = [pandas_means(long_table(seed)).dropna() for seed in range(2)]
    for serial, own in zip(("4711", "47B2"), means, strict=True):
        own.add_suffix(f" (S/N {serial})").reset_index().to_csv(processes.folder / f"{serial}.csv")
    sources, target = ["4711.csv", "47B2.csv"], ["--target", f"{TARGET} (S/N 4711)"]
    message = processes.start("run", *sources, *FLAGS, *target).end(2).err
    offered = shlex.split(re.search("with (--header 0.*)", message)[1])
    estimate = processes.run_sources(sources, *FLAGS, *target, *offered)
    assert_is_aged_lasso(estimate, means, EVERY, features=FEATURES, target=TARGET)
