"""Options that do not go together are refused, and those without effect get one warning."""

import dataclasses
import os
import re

import pytest
from processes import write_csv
from reference import sparse_data

from distsparse import OnlineLasso
from distsparse.base.errors import InputError
from distsparse.cli.main import distsparse
from distsparse.cli.parsing import run_options
from distsparse.combinations import CIRCUMSTANCES, RULES, NoEffect
from distsparse.settings import Settings, SolverTraits

DISTA, STAMPED = "--solver dista --alpha 1", "--time t --every 1s"
OPTIONS = [option for command in distsparse.commands.values() for option in command.params]


@pytest.fixture
def configure(tmp_path, monkeypatch):
    """Return the configuration of a command line, with these lines in its --config. The default is two files."""
    monkeypatch.chdir(tmp_path)

    def configure(line, *in_file):
        name, *arguments = (line if line.startswith(("run", "coordinator")) else f"run a.csv b.csv {line}").split()
        (tmp_path / "run.toml").write_text("\n".join(in_file))
        context = distsparse.commands[name].make_context(name, [*arguments, "--config", "run.toml"])
        return run_options(context, context.params.get("sources", ()), context.params.get("transport") == "mpi")

    return configure


def idle(config):
    return [remark.split()[0] for remark in config.remarks if " has no effect: " in remark]


def test_rules_name_only_what_exists():
    """A rule with a misspelt term would never hold."""
    names = {f"{kind}{option.name}" for option in OPTIONS for kind in ("", "typed:", "chosen:")}
    names |= {field.name for kind in (Settings, SolverTraits) for field in dataclasses.fields(kind)}
    assert {term for rule in RULES for term in rule.terms} - names == set(CIRCUMSTANCES)
    flags = {flag for option in OPTIONS for flag in (*option.opts, *option.secondary_opts)}
    assert {rule.flag for rule in RULES if isinstance(rule, NoEffect)} <= flags


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--tune --alpha auto", "leave out --alpha or --tune"),
        ("--tune --solver dista", "leave out --solver or --tune"),
        ("--tune --half-life 1h", "leave out --half-life or --tune"),
        ("--tune --regret", "cannot follow --regret"),
        ("--tune --topology ring", "under --tune"),
        ("--robust", "--robust needs --tune"),
        ("--no-robust", "--no-robust needs --tune"),
        ("--memories 1", "--memories needs --tune"),
        ("--step 1", "finds its own step"),
        ("--adaptive", "numeric alpha, not 'auto'"),
        ("--alpha spice --decay 1", "'spice' already shrinks"),
        (f"{DISTA} --adaptive", "no pooled matrix"),
        *((f"{DISTA} {flag}", f"{flag} needs pooled") for flag in ("--keep-lost", "--refit", "--sensor-intercepts")),
        (f"{DISTA} --unpenalized a", "--unpenalized needs pooled"),
        (f"{DISTA} --fusion --topology ring", "leave out --fusion"),
        ("--solver ist --topology ring", 'solver "ist" at the fusion centre'),
        ("--sensor-intercepts --no-intercept", "not both"),
        ("--features a --ignore b", "not both"),
        ("--resume --overwrite", "not both"),
        ("--every 1s --rows-per-instant 2", "not both"),
        ("--every 1s --half-life 1h --forgetting 0.5", "not both"),
        ("coordinator --sensors 2 --keys k --insecure", "not both"),
        ("--half-life 1h", "--half-life needs --every"),
        ("--average", "--average needs --every"),
        ("--horizon 2 --rows-per-instant 2", "leave out --rows-per-instant"),
        (f"--horizon 2 {STAMPED}", "add --average"),
        ("--horizon 6h --time t", "needs --every and --average"),
        (f"--horizon 1500ms {STAMPED} --average", "no whole number of intervals of --every 1s"),
        ("--horizon 30d --time t --every month --average", "no whole number of intervals of --every month"),
        *((f"--horizon {value}", "a whole number from 1 up") for value in ("0", "-1", "1.5", "soon")),
        ("--horizon 100000 --lags 0:1", "would reach beyond 100,000"),
        ("--cycles 1d", "--cycles needs --time"),
        ("--cycles 1d,24 --time t", "--cycles must be a duration"),
        *((flag, "needs --time") for flag in ("--time-format s", "--timezone UTC", "--repeated-hour first")),
        ("--keep-lost --no-checkpoint", "leave out --no-checkpoint"),
    ],
)
def test_a_conflict_is_refused(configure, line, words):
    with pytest.raises(InputError, match=re.escape(words)):
        configure(line)


@pytest.mark.parametrize(
    ("flag", "without_effect", "with_effect"),
    [
        ("--standardize", "--tune", "--alpha 1"),
        ("--standardize", "--alpha spice", "--l2 1"),
        ("--standardize", "--solver coordinate", "--solver ist"),
        ("--keep-lost", "--fusion", ""),
        ("--keep-lost", "--tune", ""),
        ("--keep-lost", "--solver newton --transport mpi", "--transport mpi"),
        ("--tol 1e-4", DISTA, ""),
        *((flag, cause, "") for flag in ("--no-polish", "--no-share-curvature") for cause in ("--tune", DISTA)),
        *(("--no-blocks", cause, "") for cause in ("--fusion", DISTA, "--max-sweeps 1", "--time-budget 1", "--tol 0")),
        *(("--no-relay", cause, "") for cause in ("--fusion", "--transport mpi")),
        ("--forgetting 1", f"{STAMPED} --half-life 1h", STAMPED),
        ("--rows-per-instant 1", STAMPED, ""),
        ("--repeated-hour first", STAMPED, f"{STAMPED} --timezone Europe/Berlin"),
        ("--open", "", "--resume"),
        ("--open", "", "coordinator --sensors 2"),
        ("--threads 2", "", "--fusion"),
        ("--threads 2", "", "run a.csv"),
        ("--abort-after 1s", "", "--transport mpi"),
        ("--checkpoint-every 5", "--no-checkpoint", ""),
        ("--wait 2", "", f"run a.csv {os.devnull}"),
        ("--wait 2", "", "--transport mpi"),
        ("--journal-limit 5", "", "coordinator --sensors 2"),
        ("--mqtt-ca ca.pem", "run mqtt://127.0.0.1/a", "run mqtts://127.0.0.1/a"),
        ("--mqtt-ca ca.pem", "", "--publish mqtts://127.0.0.1/a"),
    ],
)
def test_a_flag_without_effect_gets_one_warning_if_it_was_given(configure, flag, without_effect, with_effect):
    name, _, value = flag.partition(" ")
    in_file = f'{name[2:]} = "{value}"' if value else f"{name[2:]} = true"
    assert idle(configure(f"{without_effect} {flag}")) == [name]
    assert idle(configure(f"{with_effect} {flag}")) == idle(configure(without_effect)) == []
    is_dropped = name in ("--forgetting", "--rows-per-instant")  # Their typed rivals win over the file.
    assert idle(configure(without_effect, in_file)) == ([] if is_dropped else [name])


def test_what_a_file_holds_for_other_uses(configure):
    assert idle(configure("--fusion --no-keep-lost", "keep-lost = true")) == []
    assert idle(configure("", 'memories = "1"', "robust = false")) == ["--no-robust", "--memories"]
    assert idle(configure("coordinator --sensors 2", 'mqtt-ca = "ca.pem"')) == []
    assert idle(configure("coordinator --sensors 2 --mqtt-ca ca.pem")) == ["--mqtt-ca"]
    assert configure("--tune", "alpha = 1").run.settings.alpha == "auto"
    assert configure("--alpha 1", "tune = true").run.settings.tuning is None


@pytest.mark.parametrize(
    ("flags", "without_effect"),
    [
        ("--tune", "--standardize --no-polish --no-share-curvature"),
        ("--fusion", "--keep-lost --no-blocks --no-relay --standardize"),
        (f"{DISTA} --max-sweeps 3", "--tol=0.5 --no-polish --no-share-curvature --no-blocks"),
    ],
)
def test_a_run_warns_and_its_result_is_the_same(processes, flags, without_effect):
    sources = processes.write_sources([sparse_data(60, 4)] * 2)
    plain = processes.run_sources(sources, *flags.split())
    ended = processes.start_sources(sources, *flags.split(), *without_effect.split(), "--overwrite", "--quiet").end(0)
    warned = re.findall(r"^warning: (\S+) has no effect: ", ended.err, re.MULTILINE)
    assert sorted(warned) == sorted(flag.partition("=")[0] for flag in without_effect.split())
    assert any(plain["coef"])
    assert processes.estimate()["coef"] == pytest.approx(plain["coef"], rel=1e-9)


def test_a_sensor_and_predict_warn_too(processes):
    write_csv(processes.folder / "a.csv", *sparse_data(20, 3))
    coordinator = processes.start("coordinator", "--sensors", 1, "--bind", "tcp://127.0.0.1:0")
    coordinator.wait_until_it_says("tcp://")
    address = re.search(r"tcp://\S+", coordinator.err)[0]
    sensor = processes.start("sensor", "a.csv", "--connect", address, "--journal-limit", 5).end(0)
    assert "warning: --journal-limit has no effect" in sensor.err
    coordinator.end(0)
    assert "--overwrite has no effect" in processes.start("predict", "results", "a.csv", "--overwrite").end(0).err


def test_an_estimator_is_refused_in_its_own_words():
    with pytest.raises(ValueError, match=r"^adaptive needs a numeric alpha, not 'auto'; give alpha a number$"):
        OnlineLasso(adaptive=True).fit(*sparse_data(20, 3))
