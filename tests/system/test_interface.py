"""The public names. Programs are written against them, so these lists may grow, and never shrink."""

import dataclasses
import inspect

import pytest
from click.testing import CliRunner

import distsparse
from distsparse.cli.main import distsparse as command_line

SIGNATURES = {
    "OnlineLasso": "alpha='auto', *, l2=0.0, decay=0.0, forgetting=1.0, positive=False, adaptive=False, "
    "standardize=False, fit_intercept=True, solver='parallel', tol=0.0001, max_sweeps=100, time_budget=None, "
    "step=None, share_curvature=True, comm=None, topology='complete', threads=1, penalty_factor=None, horizon=1",
    "OnlineLasso.refit": "self",
    "OnlineLasso.moments": "self",
    "OnlineLasso.fit": "self, X, y, sample_weight=None",
    "OnlineLasso.partial_fit": "self, X, y, sample_weight=None",
    "OnlineLasso.track": "self, X, y, rows_per_instant=1, sample_weight=None, *, instants=None",
    "OnlineLasso.predict": "self, X",
    "OnlineLasso.score": "self, X, y, sample_weight=None",
    "OnlineLasso.save": "self, path",
    "OnlineLasso.load": "path, comm=None",
    "TunedLasso": "memories=(1, 0.995, 0.97, 0.9), robust=True, coverage=0.9, fit_intercept=True, horizon=1",
    "TunedLasso.fit": "self, X, y",
    "TunedLasso.partial_fit": "self, X, y",
    "TunedLasso.track": "self, X, y, rows_per_instant=1, *, instants=None",
    "TunedLasso.predict": "self, X",
    "TunedLasso.predict_interval": "self, X",
    "TunedLasso.score": "self, X, y, sample_weight=None",
    "TunedLasso.save": "self, path",
    "TunedLasso.load": "path",
    "RecursiveSampler": "A, first_window",
    "RecursiveSampler.push": "self, sample",
    "RecursiveDecoder": "A, penalty, tol=1e-08, threshold=None, refine=False",
    "RecursiveDecoder.update": "self, y",
    "RecursiveDecoder.pop": "self",
    "RecursiveDecoder.flush": "self",
    "PooledLasso": "alpha='cv', alphas=100, cv=5, refit=None, l2=0, standardize=False, positive=False, "
    "penalty_factor=None, fit_intercept=True, tol=1e-08, comm=None",
    "PooledLasso.fit": "self, X, y, sample_weight=None",
    "PooledLasso.fit_moments": "self, moments",
    "PooledLasso.predict": "self, X",
    "PooledLasso.score": "self, X, y, sample_weight=None",
    "Moments.from_rows": "X, y, sample_weight=None",
    "Moments.load": "path",
    "Moments.save": "self, path",
    "Moments.aged": "self, factor",
    "Moments.select": "self, features=None, targets=None",
    "Moments.allreduce": "self, comm",
    "lasso_path": "moments, alphas=100, *, l2=0.0, standardize=False, positive=False, penalty_factor=None, "
    "fit_intercept=True, tol=1e-08",
}
TEXT = "missing range skip-damaged no-skip-damaged delimiter decimal encoding header"
TIME = "time time-format timezone repeated-hour every average no-average"
SWITCHES = "regret quiet standardize positive adaptive intercept fit-intercept share-curvature polish fusion checkpoint"
SWITCHES += " blocks relay open keep-lost tune robust refit sensor-intercepts"
RUN = f"""{TEXT} {SWITCHES} {" ".join(f"no-{name}" for name in SWITCHES.split())} config log-level out overwrite truth
    report-every serve target features ignore lags target-lags rows-per-instant wait pace alpha l2 decay forgetting
    solver tol max-sweeps time-budget step threads topology radius resume checkpoint-every timeout start-timeout
    {TIME} half-life weights sensor-column publish journal-limit mqtt-ca unpenalized memories
    predictions horizon cycles pivot carry"""
FLAGS = {
    "run": f"{RUN} transport abort-after",
    "coordinator": f"{RUN} bind sensors keys insecure reconnect",
    "sensor": f"{TEXT} connect name listen advertise checkpoint-dir resume quiet config keys insecure timeout "
    "start-timeout log-level reconnect journal-limit mqtt-ca",
    "keygen": "out",
    "demo": "out transport serve quiet overwrite",
    "simulate": "out sensors instants columns seed overwrite",
    "reproduce": "out full seed",
    "report": "",
    "retire": "",
    "forget": "since",
    "solve": (
        "alpha l2 standardize no-standardize positive no-positive unpenalized sensor-intercepts no-sensor-intercepts "
        "intercept no-intercept fit-intercept no-fit-intercept refit no-refit stepwise no-stepwise tol target features "
        "ignore without out overwrite quiet no-quiet config"
    ),
    "predict": f"{TEXT} {TIME} out overwrite sensor pivot carry",
}


def test_the_package_shows_its_public_names_and_no_others():
    names = ["OnlineLasso", "RecursiveDecoder", "RecursiveSampler", "Trace", "TunedLasso", "TunedTrace", "__version__"]
    names += ["DenseStreamWarning", "Moments", "PooledLasso", "lasso_path"]
    assert dir(distsparse) == sorted(names)
    assert [field.name for field in dataclasses.fields(distsparse.Trace)] == [
        *("coef", "intercept", "gap", "sweeps", "prediction")
    ]
    assert distsparse.__version__[0].isdigit()


def test_the_classes_have_these_methods_and_arguments():
    calls = {"lasso_path": distsparse.lasso_path}
    for name in ("OnlineLasso", "TunedLasso", "RecursiveSampler", "RecursiveDecoder", "PooledLasso", "Moments"):
        kind = getattr(distsparse, name)
        methods = {method for base in kind.__mro__ if base.__module__.startswith("distsparse") for method in vars(base)}
        own = [method for method in methods if not method.startswith(("_", "set_"))]  # scikit-learn adds set_*
        calls |= {name: kind, **{f"{name}.{method}": getattr(kind, method) for method in own}}
    del calls["Moments"]  # its constructor is not public
    found = {}
    for label, call in calls.items():
        if callable(call):
            bare = [p.replace(annotation=p.empty) for p in inspect.signature(call).parameters.values()]
            found[label] = str(inspect.Signature(bare))[1:-1]
    assert found == SIGNATURES


@pytest.mark.parametrize("command", sorted({*FLAGS, *command_line.commands}))
def test_each_command_has_these_flags(command):
    shown = [option for option in command_line.commands[command].params if not getattr(option, "hidden", True)]
    spellings = {spelling for option in shown for spelling in (*option.opts, *option.secondary_opts)}
    assert spellings == {f"--{name}" for name in FLAGS[command].split()}


def test_the_help_of_run_has_the_common_flags_first_and_hides_none():
    text = CliRunner().invoke(command_line.commands["run"], ["--help"]).output.partition("Common:")[2]
    assert text.index("--target COL") < text.index("--tune") < text.index("\n\n") < text.index("--tol")
    assert all(f"--{name}" in text for name in FLAGS["run"].split())
