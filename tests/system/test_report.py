"""The page, in a real browser, and the live view."""

import os
import re
import shutil
import signal
import socket
import urllib.error
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from processes import needs, split, wait_for
from prometheus_client.parser import text_string_to_metric_families
from reference import sparse_data

from distsparse.report.folder import Folder
from distsparse.report.record import Manifest, RunRecord, SensorRecord
from distsparse.report.tables import Line, Metrics, sample_lines
from distsparse.sources.columns import Design

HOSTILE = ["<script>alert(1)</script>", "=cmd()", 'a"b\\c}', "[bold]x"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def page():
    """Fails the test if a page runs users' text, logs an error or asks anything of another host."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    needs(chromium, "Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])
        page, faults = browser.new_page(viewport={"width": 1000, "height": 800}), []
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("pageerror", faults.append)
        page.on("request", lambda r: r.url.startswith(("file:", "http://127.0.0.1:")) or faults.append(r.url))
        yield page
        browser.close()
    assert faults == []


def hostile_sources(processes, rows):
    X, _ = sparse_data(2 * rows, 4)
    processes.write_sources(split(X, X @ [4, 3, 2, 1], [rows, rows]), HOSTILE)
    return [
        (processes.folder / f"s{k}.csv").rename(processes.folder / name)
        for k, name in enumerate(["<script>.csv", "=cmd().csv"], 1)
    ]


def assert_fits_its_width(page):
    assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")


def test_the_page_answers_first_and_keeps_names_as_text(processes, page):
    np.savetxt(processes.folder / "truth.txt", [4, 3, 2, 1])
    flags = ["--alpha", 0.01, "--regret", "--truth", "truth.txt"]
    ended = processes.start_sources(hostile_sources(processes, 150), *flags).end(0)
    assert all(name in ended.out for name in HOSTILE)
    assert list(processes.table("coefficients.csv")[0]) == ["instant", HOSTILE[0], "'=cmd()", *HOSTILE[2:], "intercept"]

    page.goto((processes.folder / "results" / "report.html").as_uri())
    expect(page.locator("h1")).to_have_text("4 of 4 columns explain y, from 300 rows of 2 sensors.")
    expect(page.locator(".verdicts .good")).to_contain_text(["certified gap", "100.0% of the variance of y"])
    expect(page.locator("#coefficients th")).to_have_text([*HOSTILE, "(intercept)"])
    expect(page.locator("#sensors tbody th")).to_have_text(["<script>", "=cmd()"])
    expect(page.locator("figcaption b")).to_have_text(
        [
            "Their paths",
            "Gap",
            "Prediction error",
            "Error against the truth",
            "Dynamic regret",
            "Nonzero coefficients",
            "Each sensor's error",
            "Topology: complete",
        ]
    )
    assert page.locator("script").count() == 0
    assert page.locator("polyline").first.bounding_box()["width"] > 700
    page.set_viewport_size({"width": 380, "height": 700})
    assert_fits_its_width(page)


def test_columns_rank_by_their_effect_and_uneven_units_get_a_warning(processes, page):
    X, noise = sparse_data(400, 3)[0] * [100, 0.01, 1], np.random.default_rng(1).normal(size=400)
    y = X @ [0.05, 100, 3] + noise
    sources = processes.write_sources(split(X, y, [200, 200]))
    ended = processes.start_sources(sources, "--alpha", 1e-4, "--l2", 1e-5).end(0)
    assert "times as much as x2, so a numeric alpha favours it" in ended.err
    estimate = processes.estimate()
    assert estimate["effects"] == pytest.approx(np.abs(estimate["coef"]) * X.std(axis=0))
    assert estimate["explained"] == pytest.approx(1 - np.var(y - X @ estimate["coef"]) / y.var())
    assert estimate["target_deviation"] == pytest.approx(y.std())
    page.goto((processes.folder / "results" / "report.html").as_uri())
    expect(page.locator("#coefficients th")).to_have_text(["x1", "x3", "x2", "(intercept)"])


def test_a_certified_model_of_noise_is_called_poor(processes):
    X, noise = sparse_data(300, 3)[0] * [100, 0.01, 1], np.random.default_rng(1).normal(size=300)
    ended = processes.start_sources(processes.write_sources([(X, noise)])).end(0)
    assert "certified gap" in ended.out
    assert "It accounts for only 0.0% of the variance of y" in ended.out
    assert "warning" not in ended.err


def test_the_live_view_follows_the_run_and_no_client_holds_it_up(processes, page):
    run = processes.start_sources(hostile_sources(processes, 4000), "--alpha", 0.01, "--pace", 50, "--serve", 0)
    url = wait_for(lambda: re.search(r"http://127\.0\.0\.1:(\d+)/", run.err))
    page.goto(url[0])
    expect(page.locator("h1")).to_contain_text("4 of 4 columns", timeout=30_000)
    expect(page.locator("#coefficients th").first).to_have_text(HOSTILE[0])

    with socket.create_connection(("127.0.0.1", int(url[1]))) as stalled:
        stalled.sendall(b"GET / HT")
        expect(page.locator("h1")).not_to_have_text(page.locator("h1").inner_text(), timeout=8000)
        with DIRECT.open(url[0] + "metrics", timeout=5) as response:
            samples = [s for family in text_string_to_metric_families(response.read().decode()) for s in family.samples]
    assert [s.labels["feature"] for s in samples if s.name == "distsparse_coefficient"] == HOSTILE
    assert {s.labels["sensor"]: s.value for s in samples if s.name == "distsparse_sensor_up"} == {
        "<script>": 1,
        "=cmd()": 1,
    }
    for request, status in ((url[0] + "checkpoint/run.json", 404), (urllib.request.Request(url[0], b"x"), 501)):
        with pytest.raises(urllib.error.HTTPError) as refusal, DIRECT.open(request, timeout=5):
            pass
        with refusal.value:
            assert refusal.value.code == status

    os.kill(processes.estimate()["sensors"][0]["pid"], signal.SIGKILL)
    expect(page.locator(".verdicts")).to_contain_text("Lost: <script>", timeout=20_000)
    expect(page.locator(".node.lost")).to_have_count(1)
    run.signal(signal.SIGKILL)
    expect(page.locator("#offline")).to_be_visible(timeout=20_000)

    processes.start("report", "results").end(0)
    page.goto((processes.folder / "results" / "report.html").as_uri())
    expect(page.locator(".verdicts")).to_contain_text("has not finished")


def write_large_run(path):
    """2,000 columns, 64 sensors and a million instants."""
    random, names = np.random.default_rng(0), [f"sensor-{k}" for k in range(64)]
    design = Design("y", tuple(f"column {k}" for k in range(2000)))
    manifest = Manifest(1, "0" * 12, names, design, {"fusion": False, "fit-intercept": True}, "complete", None)
    record = RunRecord(
        solver="parallel", transport="mpi", target="y", features=design.features, run=manifest,
        sensors=[SensorRecord(name, rows=10**6) for name in names], rows=64 * 10**6, gap=1e-11, converged=True,
    )  # fmt: skip
    truth = random.normal(size=2001) * (random.random(2001) < 0.3)
    folder = Folder(path)
    folder.open(record, overwrite=False)
    for record.instants in range(1000, 10**6 + 1, 1000):
        record.set_estimate(values := truth * (1 + random.normal(size=2001) / np.sqrt(record.instants)))
        known = {"instant": record.instants, "rows": record.rows, "gap": record.gap, "nonzeros": len(record.nonzero)}
        folder.add_lines([Line(Metrics(**{**dict.fromkeys(Metrics._fields), **known}), values, [], [])])
    folder.write_record(record)


def test_the_page_of_a_huge_run_stays_small(processes, page):
    write_large_run(processes.folder / "results")
    processes.start("report", "results").end(0)
    report = processes.folder / "results" / "report.html"
    assert report.stat().st_size < 250_000
    page.goto(report.as_uri())
    expect(page.locator(".node")).to_have_count(64)
    assert page.evaluate("document.documentElement.scrollHeight") < 2500
    assert_fits_its_width(page)


@pytest.mark.parametrize("count", [0, 1, 7, 5000])
def test_sampling_keeps_the_ends_and_only_whole_lines(tmp_path, count):
    (tmp_path / "table").write_text("instant,x\n" + "".join(f"{k},{k * k}\n" for k in range(count)) + "99")
    lines = [(int(k), int(square)) for k, square in sample_lines(tmp_path / "table", 50)]
    assert lines == sorted({(k, k * k) for k, _ in lines})
    assert [k for k, _ in lines[:1] + lines[-1:]] == [0, count - 1][: 2 * bool(count)]
    assert min(count, 50) <= len(lines) <= 52


def test_a_folder_without_a_run_is_refused(processes):
    processes.start("report", "nowhere").end().refused("nowhere", "No such file")
