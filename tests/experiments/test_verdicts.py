"""Every verdict can fail: the experiments of test_experiments.py again, with broken solvers in the product's place."""

import dataclasses
import importlib

import numpy as np
import pytest
from cases import slow_case
from test_experiments import TINY

from distsparse import RecursiveDecoder
from distsparse.experiments import catalog, paths
from distsparse.experiments.fosson import algorithms, contraction, indoor, processes
from distsparse.experiments.sopasakis import recovery, stream
from distsparse.experiments.yang import weights
from distsparse.experiments.zachariah import cycles, radar, spice
from distsparse.experiments.zachariah.streams import LASSO, RLS, SPARSE, SPICE, TOLD, Runs

SIZES = {name: size for name, (size, _) in TINY.items()}
SIZES["indoor"] = {**SIZES["indoor"], "sweeps": 400, "instants": 15, "sensors": 36}


def claims_of(name):
    experiment = importlib.import_module(catalog.MODULES[name])
    size = type(experiment.QUICK)(**SIZES[name])
    return experiment.run(size, np.random.default_rng(0), lambda items, label: items).claims


def freeze_every_solver(monkeypatch, times):
    """Each keeps ``times`` its first estimate for good."""

    def repeated(first, count):
        return np.repeat(times * first[None], count, axis=0)

    def path(features, targets, settings, held=0, real=paths.path):
        rows = held + 10  # the first few estimates of a stream of single rows are often zero
        return repeated(real(features[:rows], targets[:rows], settings, held)[-1], len(targets))

    def first_instant_of(real):
        def solve(simulation, *arguments, **options):
            first = dataclasses.replace(
                simulation, features=simulation.features[:, :1], targets=simulation.targets[:, :1]
            )
            return repeated(real(first, *arguments, **options)[0], simulation.targets.shape[1])

        return solve

    def weights_trial(random, size, real=weights._trial):
        first, truth, errors = real(random, dataclasses.replace(size, rows=1))
        return repeated(first[0], size.rows), truth, {name: error.repeat(size.rows) for name, error in errors.items()}

    def z_by_sweep(features, targets, sweeps, real=contraction._z_by_sweep):
        return repeated(real(features, targets, 1)[0], sweeps)

    def last_estimates(scenario, seed, simulation, sweeps):
        return np.zeros((len(simulation.features), len(simulation.names)))

    class Decoder(RecursiveDecoder):
        first, windows = None, 0

        def update(self, y):
            if self.first is None:
                self.first = times * super().update(y)
            self.windows, self.n_iter_ = self.windows + 1, 0
            return self.first

        def flush(self):
            return np.resize(self.first, self.windows + len(self.first) - 1)

    monkeypatch.setattr(paths, "path", path)
    monkeypatch.setattr(algorithms, "at_centre", first_instant_of(algorithms.at_centre))
    monkeypatch.setattr(algorithms, "in_network", first_instant_of(algorithms.in_network))
    monkeypatch.setattr(weights, "_trial", weights_trial)
    monkeypatch.setattr(contraction, "_z_by_sweep", z_by_sweep)
    monkeypatch.setattr(processes, "last_estimates", last_estimates)
    monkeypatch.setattr(stream, "RecursiveDecoder", Decoder)
    monkeypatch.setattr(recovery, "RecursiveDecoder", Decoder)


@pytest.mark.parametrize("times", [slow_case(0), 1], ids=["zero", "frozen"])
@pytest.mark.parametrize("name", catalog.MODULES)
def test_a_solver_that_does_not_learn_passes_no_verdict(name, times, monkeypatch):
    freeze_every_solver(monkeypatch, times)
    claims = claims_of(name)
    assert claims
    assert [claim for claim in claims if claim.holds] == []


def test_the_real_solvers_pass_indoors_with_the_papers_sensors(monkeypatch):
    monkeypatch.setattr(indoor, "_real_against_simulated", lambda size, random: np.inf)  # starts no 36 processes
    assert [claim.statement[:12] for claim in claims_of("indoor") if not claim.holds] == ["O-DISTA runs"]


def assert_fail(claims, parts):
    for part in parts:
        assert {bool(claim.holds) for claim in claims if part in claim.statement} == {False}, part


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "applies", "change", "failing"),
    [
        ("convergence", {"decay": 1.0}, {"decay": 0.5}, ["below 0.01", "exact line search"]),
        ("weights", {"adaptive": True}, {"adaptive": False}, ["above 0.3", "off the support"]),
        ("drift", {"forgetting": 0.9}, {"forgetting": 1.0}, ["exact lasso"]),
        ("consistency", {}, {"decay": 0.0}, ["converges to the truth"]),
        ("consistency", {}, {"decay": 1.0}, ["levels off"]),
        ("arx", {}, {"forgetting": 1.0}, ["steps: the mean dynamic regret", "steps: all three track"]),
        ("contraction", {"solver": "douglas-rachford"}, {"step": 0.9}, ["proposition 1", "corollary 1"]),
        ("contraction", {"solver": "dista"}, {"alpha": 0.1}, ["lemma 3"]),
        ("spice", {"alpha": "spice"}, {"alpha": 0.2}, ["OL-SPICE is ahead", "helps OL-SPICE", "less bias"]),
        ("radar", {"decay": 0.5}, {"alpha": 1e-3}, ["shows no scatterer"]),
    ],
)
def test_a_solver_that_misreads_a_setting_fails_the_verdicts_about_it(name, applies, change, failing, monkeypatch):
    def published(real=paths.published, **choices):
        return real(**(choices | change if applies.items() <= choices.items() else choices))

    monkeypatch.setattr(paths, "published", published)
    assert_fail(claims_of(name), failing)


def ignoring_refine(monkeypatch):
    monkeypatch.setattr(recovery, "RecursiveDecoder", lambda A, penalty, refine: RecursiveDecoder(A, penalty))


def without_debiasing(monkeypatch):
    class Decoder(RecursiveDecoder):
        """Returns each sample as the last window's lasso has it."""

        lassos = ()

        def update(self, y):
            self.lassos = [*self.lassos, super().update(y)]
            return self.lassos[-1]

        def flush(self):
            return np.append([lasso[0] for lasso in self.lassos], self.lassos[-1][1:])

    monkeypatch.setattr(recovery, "RecursiveDecoder", Decoder)


@pytest.mark.parametrize(
    ("fault", "failing"),
    [(ignoring_refine, ["20 dB less", "true zeros"]), (without_debiasing, ["improve on one window"])],
)
def test_a_decoder_that_skips_a_stage_fails_the_verdicts_about_it(fault, failing, monkeypatch):
    fault(monkeypatch)
    assert_fail(claims_of("stream"), failing)


def test_the_marks_that_the_solvers_miss_are_met_by_what_the_paper_describes():
    counts, random = np.array([50, 200, 400, 1000]), np.random.default_rng(0)
    parts = {SPICE: (0.01, 0.01), LASSO: (0.1, 0.01), TOLD: (0.02, 0.002)}  # each entry's bias and deviation
    runs = [{name: random.normal(*part, (4, 100)) for name, part in parts.items()} for _ in range(10)]
    falling, flat = -10.0 * np.arange(1, 6), np.ones(5)
    truth = np.eye(4)[:1]
    image = truth[:, None] * np.ones((4, 1))
    late_only = image * (counts == 1000)[:, None]
    claims = [
        *spice._bias_claims(Runs([(np.ones(100), run) for run in runs]), counts),
        *spice._snr_claims({SPICE: falling, TOLD: falling, LASSO: -20 * flat, RLS: -3 * flat}),
        *cycles._claims(SPARSE, np.array([[-5, -30, -35, -40], [-7, -30, -35, -40]]), counts, (1, 10)),
        *radar._claims(
            radar._Scenes(truth, {SPICE: image, RLS: late_only, "adjusted lasso": late_only, TOLD: 0 * image}), counts
        ),
    ]
    assert [claim for claim in claims if not claim.holds] == []


def test_bias_and_variance_are_told_apart_from_few_runs():
    noise = np.random.default_rng(0).normal(size=(4, 1, 40_000))
    runs = Runs([(np.ones(40_000), {"estimator": 0.5 + deviations}) for deviations in noise])
    assert runs.squared_bias["estimator"] == pytest.approx(0.25, abs=0.02)
    assert runs.variance["estimator"] == pytest.approx(1, abs=0.02)
    assert runs.errors["estimator"] == pytest.approx(10 * np.log10(1.25), abs=0.1)
