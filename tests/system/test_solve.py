"""distsparse solve, judged by scikit-learn on the rows. The runs are processes, and solve is called in this one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from processes import Processes
from sklearn.linear_model import Lasso, LassoCV, LinearRegression
from sklearn.model_selection import LeaveOneGroupOut

from distsparse import Moments, OnlineLasso, PooledLasso
from distsparse.base.errors import InputError
from distsparse.cli.main import distsparse
from distsparse.nodes.solving import gathering
from distsparse.report.folder import Folder

FORMATS = Path(__file__).parents[1] / "formats"
COLUMNS, EXACT = ["a", "b", "c", "d"], {"tol": 1e-13, "max_iter": 100_000}
LENGTHS = {"north": 60, "south": 45, "west": 52}
FILES = [f"{name}.csv" for name in LENGTHS]


def table(seed, rows):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 4)) * [1, 2, 3, 1] + seed % 3, columns=COLUMNS)
    return frame.assign(y=2 * frame.a - frame.c + seed % 3 + random.normal(size=rows))


def rows_of(forgetting=1.0, start=0):
    """All sensors' rows with their weights at the end. Each sensor starts ``start`` instants after the one before."""
    frames = [
        table(k, n).assign(sensor=name, t=k * start + np.arange(n)) for k, (name, n) in enumerate(LENGTHS.items())
    ]
    rows = pd.concat(frames, ignore_index=True)
    return rows.assign(w=forgetting ** (rows.t.max() - rows.t))


@pytest.fixture(scope="module")
def made(tmp_path_factory, compiled):
    """Return a function that gives the folder of a run with these flags, which is made only once."""
    folder, runs = tmp_path_factory.mktemp("runs"), {}
    for name, rows in rows_of(start=7).groupby("sensor"):
        stamped = rows.assign(time=1_700_000_040 + 60 * rows.t)
        stamped[["time", *COLUMNS, "y"]].to_csv(folder / f"{name}.csv", index=False)

    def run(*flags, sources=tuple(FILES)):
        if (flags, sources) not in runs:
            out = runs[flags, sources] = folder / f"run-{len(runs)}"
            ignore = () if "--time" in flags else ("--ignore", "time")
            with Processes(folder) as processes:
                processes.run_sources(sources, *flags, *ignore, out=out.name)
        return runs[flags, sources]

    return run


def command(*arguments):
    result = CliRunner().invoke(distsparse, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def solve(tmp_path):
    def call(*arguments):
        said = command("solve", *arguments, "--out", tmp_path / "out", "--overwrite")
        return {**json.loads((tmp_path / "out" / "estimate.json").read_text()), "said": said}

    return call


def assert_is_lasso(estimate, rows, features=COLUMNS, target="y", **options):
    judge = Lasso(estimate["alpha"], **EXACT, **options).fit(rows[features], rows[target], sample_weight=rows.get("w"))
    found = dict(zip(estimate["features"], estimate["coef"], strict=True))
    assert [found.pop(name) for name in features] == pytest.approx(judge.coef_, abs=1e-7)
    assert not any(found.values())
    assert estimate["intercept"] == pytest.approx(judge.intercept_, abs=1e-7)
    assert (estimate["rows"], estimate["certified"]) == (len(rows), True)


def edited_copy(run, tmp_path, edit=lambda estimate: None):
    copy = Path(shutil.copytree(run, tmp_path / "copy"))
    estimate = json.loads((copy / "estimate.json").read_text())
    edit(estimate)
    (copy / "estimate.json").write_text(json.dumps(estimate))
    return copy


PLAIN, AGEING = ("--alpha", "0.5"), ("--alpha", "0.5", "--forgetting", "0.95", "--sensor-intercepts", "--keep-lost")


def test_it_cross_validates_by_sensor(made, solve, tmp_path):
    estimate, rows = solve(made(*PLAIN)), rows_of()
    folds = list(LeaveOneGroupOut().split(rows, groups=rows.sensor))
    judge = LassoCV(cv=folds, **EXACT).fit(rows[COLUMNS], rows.y)
    assert estimate["alpha"] == pytest.approx(judge.alpha_)
    assert_is_lasso(estimate, rows)
    assert estimate["explained"] == pytest.approx(judge.score(rows[COLUMNS], rows.y))
    at_best = judge.mse_path_[judge.mse_path_.mean(axis=1).argmin()]
    assert estimate["solved"]["held_out_errors"] == pytest.approx(dict(zip(LENGTHS, at_best**0.5, strict=True)))
    path = pd.read_csv(tmp_path / "out" / "path.csv")
    assert path.held_out_error.to_numpy() ** 2 == pytest.approx(judge.mse_path_.mean(axis=1))
    assert path[COLUMNS].iloc[30].to_numpy() == pytest.approx(
        Lasso(path.alpha[30], **EXACT).fit(rows[COLUMNS], rows.y).coef_
    )
    assert Moments.load(tmp_path / "out" / "moments.npz").mean == pytest.approx(rows[[*COLUMNS, "y"]].mean().to_numpy())

    page = (tmp_path / "out" / "report.html").read_text()
    assert all(words in page for words in ("The path", "Held-out error", "error when left out"))
    command("report", tmp_path / "out")
    assert (tmp_path / "out" / "report.html").read_text() == page


def test_other_columns_sensors_and_penalties(made, solve, tmp_path):
    run, rows = made(*PLAIN), rows_of()
    estimate = solve(run, "--target", "A", "--ignore", "b,time", "--without", "south", "--positive", "--alpha", 0.05)
    assert_is_lasso(estimate, rows[rows.sensor != "south"], ["c", "d", "y"], "a", positive=True)
    (tmp_path / "solve.toml").write_text(f"paths = ['{run}']\nfeatures = ['c', 'a']\nintercept = false\nlags = '0:1'")
    assert_is_lasso(solve("--config", tmp_path / "solve.toml"), rows, ["c", "a"], fit_intercept=False)
    a, c, d = LinearRegression().fit(rows[["a", "c", "d"]], rows.y).coef_  # d's level tells the sensors' offsets.
    sites = [Moments.from_rows(own[COLUMNS], own.y) for _, own in rows.groupby("sensor")]
    assert solve(run, "--stepwise")["coef"] == pytest.approx(PooledLasso(refit="stepwise").fit_moments(sites).coef_)
    assert solve(run, "--alpha", "spice", "--refit")["coef"] == pytest.approx([a, 0, c, d])
    free = LinearRegression().fit(rows[["b"]], rows.y).coef_[0]
    assert solve(run, "--alpha", 100, "--unpenalized", "b")["coef"] == pytest.approx([0, free, 0, 0])


def assert_has_sensor_intercepts(estimate, rows):
    columns = [*COLUMNS, "y"]
    means = {name: np.average(own[columns], axis=0, weights=own.w) for name, own in rows.groupby("sensor")}
    within = rows[columns] - np.array([means[name] for name in rows.sensor])
    coef = Lasso(estimate["alpha"], **EXACT).fit(within[COLUMNS], within.y, sample_weight=rows.w).coef_
    assert estimate["coef"] == pytest.approx(coef, abs=1e-7)
    intercepts = {sensor["name"]: sensor["intercept"] for sensor in estimate["sensors"]}
    assert intercepts == pytest.approx({name: mean[-1] - mean[:-1] @ coef for name, mean in means.items()})


def test_sensor_intercepts_are_the_runs_unless_given(made, solve):
    assert_has_sensor_intercepts(solve(made(*AGEING)), rows_of(0.95))
    assert_is_lasso(solve(made(*AGEING), "--no-sensor-intercepts"), rows_of(0.95))
    assert_has_sensor_intercepts(solve(made(*PLAIN), "--sensor-intercepts"), rows_of())


def test_a_lost_sensor_counts_as_in_its_run(made, solve, tmp_path):
    def lose(estimate):
        estimate["sensors"][1]["status"] = "lost"
        estimate["pooled_sensors"].remove("south")

    copy, rows = edited_copy(made(*PLAIN), tmp_path, lose), rows_of()
    estimate = solve(copy)
    assert "south was lost" in estimate["said"]
    assert_is_lasso(estimate, rows[rows.sensor != "south"])
    assert_is_lasso(solve(copy, *copy.glob("checkpoint/south*.npz")), rows)


def test_a_copy_stands_in_for_a_checkpoint(made, solve, tmp_path):
    copy = edited_copy(made(*AGEING), tmp_path)
    for path in copy.glob("checkpoint/south*.npz"):
        path.unlink()
    assert_has_sensor_intercepts(solve(copy), rows_of(0.95))


def test_each_cure_for_a_sensor_on_another_host_works(made, solve, tmp_path):
    copy, rows = edited_copy(made(*PLAIN), tmp_path), rows_of()
    carried = [Path(shutil.move(path, tmp_path)) for path in sorted(copy.glob("checkpoint/south*.npz"))][-1]
    with pytest.raises(InputError, match=r"lacks the moments of south.*further path; or pass --without south"):
        solve(copy)
    assert_is_lasso(solve(copy, carried), rows)
    assert_is_lasso(solve(copy, "--without", "south"), rows[rows.sensor != "south"])
    assert_is_lasso(solve(copy, carried.rename(tmp_path / "south.npz")), rows)


@pytest.mark.parametrize(
    ("fields", "cure"),
    [
        ({"has_checkpoints": False}, "without --no-checkpoint"),
        ({"finished": False, "state": "running", "checkpoint_instant": 0}, "wait for the first"),
    ],
)
def test_a_run_without_checkpoints_says_what_to_do(made, solve, tmp_path, fields, cure):
    copy = edited_copy(made(*PLAIN), tmp_path, lambda estimate: estimate.update(fields))
    shutil.rmtree(copy / "checkpoint")
    with pytest.raises(InputError, match=cure):
        solve(copy)


def test_a_checkpoint_may_vanish_or_be_damaged_while_it_is_read(made, solve, tmp_path, monkeypatch):
    copy, read = edited_copy(made(*PLAIN), tmp_path), gathering.read_file
    newest = max(copy.glob("checkpoint/north*.npz"))
    newest.with_name(newest.name.replace("060.npz", "099.npz")).write_bytes(b"damaged")

    def rotate(path, record):
        if path == newest:
            path.rename(path.with_name(path.name.replace("060.npz", "061.npz")))
        return read(path, record)

    monkeypatch.setattr(gathering, "read_file", rotate)
    estimate = solve(copy)
    assert "damaged" in estimate["said"]
    assert_is_lasso(estimate, rows_of())


def test_separate_runs_are_aged_by_their_stamps(made, solve, tmp_path):
    flags = (*PLAIN, "--time", "time", "--every", "1min", "--half-life", "10min")
    runs = made(*flags, sources=tuple(FILES[:2])), made(*flags, sources=(FILES[2],))
    assert_is_lasso(solve(*runs), rows_of(0.5**0.1, start=7))
    carried = [shutil.copy(path, tmp_path) for run in runs for path in run.glob("checkpoint/*.npz")]
    assert_is_lasso(solve(*carried), rows_of(0.5**0.1, start=7))
    command("solve", runs[1], "--alpha", 1, "--out", tmp_path / "site")
    assert_is_lasso(solve(runs[0], tmp_path / "site"), rows_of(0.5**0.1, start=7))
    with pytest.raises(InputError, match="count twice"):
        solve(*runs, tmp_path / "site")
    with pytest.raises(InputError, match=r"only west has rows.*--alpha spice --refit"):
        solve(runs[1])


def test_saved_models_are_aged_by_count_and_matched_by_name(solve, tmp_path):
    for k, (name, rows) in enumerate(rows_of().groupby("sensor")):
        model = OnlineLasso(0.1, forgetting=0.9)
        model.track(rows[list(np.roll(COLUMNS, k))], rows.y)
        model.save(tmp_path / f"{name}.npz")
    assert_is_lasso(solve(*tmp_path.glob("*.npz")), rows_of(0.9))


def test_many_sites_are_grouped_into_folds(solve, tmp_path):
    sites = [table(k, 8) for k in range(53)]
    for k, rows in enumerate(sites):
        Moments.from_rows(rows[list(np.roll(COLUMNS, k))], rows.y).save(tmp_path / f"{k:02}.npz")
    estimate = solve(*sorted(tmp_path.glob("*.npz")))
    assert_is_lasso(estimate, pd.concat(sites))
    others = pd.concat(sites[2:])  # The first two sites share a fold.
    missed = Lasso(estimate["alpha"], **EXACT).fit(others[COLUMNS], others.y).predict(sites[1][COLUMNS]) - sites[1].y
    assert estimate["solved"]["folds"] == 50
    assert estimate["solved"]["held_out_errors"]["01"] == pytest.approx((missed**2).mean() ** 0.5)


@pytest.mark.parametrize(
    ("flags", "target", "features"),
    [
        (("--features", "a,c[-1],y"), "y", ["a[0]", "a[-1]", "c[-1]", "y[-1]"]),
        (("--target", "a", "--ignore", "b,d"), "a", ["a[-1]", "c[0]", "c[-1]", "y[0]", "y[-1]"]),
    ],
)
def test_lags_are_chosen_and_predicted(made, solve, tmp_path, flags, target, features):
    run, rows = made(*PLAIN, "--lags", "0:1", "--target-lags", "1"), rows_of()
    for name in (*COLUMNS, "y"):
        rows[f"{name}[0]"], rows[f"{name}[-1]"] = rows[name], rows.groupby("sensor")[name].shift()
    estimate, rows = solve(run, *flags, "--alpha", 0.01), rows.dropna()
    assert_is_lasso(estimate, rows, features, target)
    assert "3 rows that the run skipped stay out" in estimate["said"]
    command("solve", tmp_path / "out", "--alpha", 0.01, "--out", tmp_path / "again")
    assert Folder(tmp_path / "again").read_record().coef == pytest.approx(estimate["coef"])
    command("predict", tmp_path / "out", run.parent / "north.csv", "--out", tmp_path / "new.csv")
    expected = Lasso(0.01, **EXACT).fit(rows[features], rows[target]).predict(rows[rows.sensor == "north"][features])
    assert pd.read_csv(tmp_path / "new.csv").prediction[1:].to_numpy() == pytest.approx(expected, abs=1e-6)


def test_files_from_before_a_resume_follow_its_changes(processes, solve, tmp_path):
    """South's checkpoint and copy have a column more than the run, and have missed a change of forgetting."""
    north, south = table(0, 40), table(1, 10)
    north.loc[3, "b"] = np.nan
    north[:21].to_csv(tmp_path / "north.csv", index=False)
    south.to_csv(tmp_path / "south.csv", index=False)
    processes.run_sources(FILES[:2], *PLAIN, "--forgetting", "0.9", "--keep-lost")
    old = Path(shutil.copytree(tmp_path / "results" / "checkpoint", tmp_path / "old"))
    north.to_csv(tmp_path / "north.csv", index=False)
    resumed = processes.run_sources(FILES[:2], "--resume", "--forgetting", "0.98", "--ignore", "b")
    for pattern in ("south*.npz", "south*.copy"):
        for path in (tmp_path / "results").glob("checkpoint/south*"):
            path.unlink()
        shutil.copy(max(old.glob(pattern)), tmp_path / "results" / "checkpoint")
        estimate = solve(tmp_path / "results", *PLAIN)
        assert estimate["features"] == ["a", "c", "d"]
        assert estimate["coef"] == pytest.approx(resumed["coef"], abs=1e-4)
        assert estimate["effective_rows"] == pytest.approx(resumed["effective_rows"])
        assert "lack only b" in estimate["said"]


def test_a_fusion_centre_has_no_folds(made, solve):
    run = made(*PLAIN, "--fusion", "--sensor-intercepts")
    with pytest.raises(InputError, match=r"fusion centre.*--alpha spice --refit"):
        solve(run)
    with pytest.raises(InputError, match="cannot be taken apart"):
        solve(run, "--alpha", 0.1, "--without", "north")
    assert_has_sensor_intercepts(solve(run, "--alpha", 0.1), rows_of())
    assert np.flatnonzero(solve(run, "--alpha", "spice", "--refit")["coef"]).tolist() == [0, 2]


def test_dista_and_a_run_without_an_intercept(made, solve):
    run = made(*PLAIN, "--solver", "dista", "--no-intercept")
    assert_is_lasso(solve(run), rows_of(), fit_intercept=False)
    with pytest.raises(InputError, match="pass --no-intercept"):
        solve(run, "--intercept")


def test_a_run_of_the_first_release(solve):
    rows = pd.concat(pd.read_csv(FORMATS / "1" / f"{name}.csv")[:22] for name in ("north", "south"))
    assert_is_lasso(solve(FORMATS / "1" / "network"), rows, ["x1", "x2", "x3", "x4"])


def test_a_stored_result_still_opens(solve, tmp_path):
    stored = Path(shutil.copytree(FORMATS / "1-solved", tmp_path / "stored"))
    assert "Cross-validation over 2 folds" in command("report", stored)
    assert "Held-out error" in (stored / "report.html").read_text()
    record = Folder(stored).read_record()
    assert solve(stored, "--alpha", record.alpha)["coef"] == pytest.approx(record.coef)


def test_nothing_is_lost_or_counted_twice(made, solve, tmp_path):
    copy = edited_copy(made(*PLAIN), tmp_path)
    before = {path: path.read_bytes() for path in copy.rglob("*.*")}
    for path in (copy, max(copy.glob("checkpoint/*.npz"))):
        with pytest.raises(InputError, match="would replace"):
            command("solve", path, "--out", copy, "--overwrite")
    with pytest.raises(InputError, match="pass --overwrite"):
        command("solve", made(*PLAIN), "--out", copy)
    assert before == {path: path.read_bytes() for path in copy.rglob("*.*")}

    assert_is_lasso(solve(copy, made(*PLAIN), copy / "checkpoint"), rows_of())
    with pytest.raises(InputError, match="count twice"):
        solve(copy, shutil.copy(max(copy.glob("checkpoint/*.npz")), tmp_path / "again.npz"))
    with pytest.raises(InputError, match="holds a result of solve"):
        Folder(tmp_path / "out").claim(resume=True, overwrite=False)
    command("solve", made(*PLAIN), "--out", copy, "--overwrite")
    assert {path.name for path in copy.rglob("*.*")} == {"estimate.json", "path.csv", "report.html", "moments.npz"}


def test_it_says_when_a_smaller_alpha_would_do_better(solve, tmp_path):
    for k in range(2):
        rows = table(k, 50)
        Moments.from_rows(rows[COLUMNS] * [1000, 1, 0.5, 1], rows.y).save(tmp_path / f"{k}.npz")
    assert "try --standardize" in solve(*tmp_path.glob("*.npz"))["said"]
    assert "warning" not in solve(*tmp_path.glob("*.npz"), "--standardize")["said"]


def test_names_stay_text(solve, tmp_path):
    for k in range(2):
        rows = table(k, 30).rename(columns={"a": "=<script>", "y": "<b>y"})
        Moments.from_rows(rows.iloc[:, :4], rows.iloc[:, 4]).save(tmp_path / f"&lt{k}.npz")
    solve(*tmp_path.glob("*.npz"))
    page = (tmp_path / "out" / "report.html").read_text()
    assert not any(text in page for text in ("<script>", "<b>y", "&lt0"))
    assert "'=<script>" in (tmp_path / "out" / "path.csv").read_text()


def test_the_command_loads_no_scikit_learn(made, processes):
    done = processes.start("solve", made(*PLAIN), "--out", "out", environment={"PYTHONPROFILEIMPORTTIME": "1"})
    done.end(0)
    assert "distsparse.nodes.solving" in done.err
    assert "sklearn" not in done.err
