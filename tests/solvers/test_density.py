"""``DenseStreamWarning``, judged by the true error of each decoded stream."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import linprog

from distsparse import DenseStreamWarning, RecursiveDecoder, RecursiveSampler
from distsparse.sensing.density import recoverable_nonzeros

SHAPES = [(64, 24), (160, 32), (128, 64), (200, 80)]


def heartbeats(random, length):
    """Five waves a beat, on a baseline that wanders."""
    time = np.arange(length) + random.integers(250)
    waves = [(0.15, 50, 8), (-0.15, 92, 2.5), (1.2, 100, 3), (-0.25, 108, 2.5), (0.3, 170, 12)]
    beats = sum(height * np.exp(-0.5 * ((time % 250 - centre) / width) ** 2) for height, centre, width in waves)
    return beats - 0.3 + 0.05 * np.sin(time / 170)


def spikes(random, length, density):
    return (random.random(length) < density) * random.choice([-1, 1], length) * random.uniform(1, 2, length)


def decode(random, samples, n, m, noise=0.01, penalty=None, refine=False):
    """Return the signal-to-noise ratio in dB, and the warnings of density."""
    A = random.normal(size=(m, n)) / np.sqrt(m)
    sampler = RecursiveSampler(A, samples[:n])
    decoder = RecursiveDecoder(A, penalty or 4 * noise * np.sqrt(2 * np.log(n)), refine=refine)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for y in [sampler.measurements, *map(sampler.push, samples[n:])]:
            decoder.update(y + noise * random.normal(size=m))
        errors = decoder.flush() - samples
    ratio = 10 * np.log10((samples @ samples + 1e-30) / (errors @ errors + 1e-30))
    return ratio, [warning for warning in caught if warning.category is DenseStreamWarning]


@pytest.mark.parametrize(("n", "m"), SHAPES)
@pytest.mark.parametrize("kind", ["heartbeats", "tiny penalty", "refined", "short noise"])
def test_a_dense_stream_warns_once(n, m, kind):
    random = np.random.default_rng(n)
    samples = random.normal(size=n + 60) if kind == "short noise" else heartbeats(random, n + 300)
    ratio, caught = decode(
        random, samples, n, m, penalty=1e-3 if kind == "tiny penalty" else None, refine=kind == "refined"
    )
    assert ratio < 4
    (warning,) = caught
    assert warning.filename == __file__
    assert f"among {n} samples" in str(warning.message)
    assert "A @ basis" in str(warning.message)
    assert ("refine=True" in str(warning.message)) == (kind != "refined")


@pytest.mark.parametrize(("n", "m"), SHAPES)
@pytest.mark.parametrize(
    ("nonzeros_a_measurement", "options"),
    [
        (0.1, {}),
        (0.1, {"noise": 0, "penalty": 1e-5}),
        (0.1, {"noise": 0.06}),
        (0.1, {"noise": 0.03, "penalty": 0.005}),
        (0.35, {"refine": True}),
    ],
    ids=["sparse", "noiseless", "noisy", "penalty below the noise", "only refine recovers it"],
)
def test_a_stream_that_is_recovered_does_not_warn(n, m, nonzeros_a_measurement, options):
    random = np.random.default_rng(n)
    ratio, caught = decode(random, spikes(random, n + 300, nonzeros_a_measurement * m / n), n, m, **options)
    assert ratio > 8
    assert not caught


@pytest.mark.parametrize("density", [0, 0.1], ids=["silence", "four measurements a nonzero"])
def test_a_long_stream_within_the_advice_does_not_warn(density):
    random = np.random.default_rng(0)
    assert not decode(random, spikes(random, 2000, density), 200, 80)[1]


def test_as_many_measurements_as_samples_recover_any_stream():
    random = np.random.default_rng(0)
    ratio, caught = decode(random, heartbeats(random, 200), 40, 80, penalty=1e-3)
    assert ratio > 20
    assert not caught


def test_a_stream_that_turns_dense_warns_then():
    random = np.random.default_rng(0)
    assert len(decode(random, np.append(spikes(random, 600, 0.03), heartbeats(random, 400)), 64, 24)[1]) == 1


@pytest.mark.parametrize("cure", [{"m": 100}, {"m": 30, "refine": True}])
def test_the_cures_work(cure):
    samples = spikes(np.random.default_rng(0), 600, 0.1)
    assert decode(np.random.default_rng(1), samples, 160, m=30)[1]
    ratio, caught = decode(np.random.default_rng(1), samples, 160, **cure)
    assert ratio > 20
    assert not caught


def test_a_warning_that_is_raised_loses_no_sample_and_a_pickled_decoder_still_checks():
    A = np.random.default_rng(0).normal(size=(20, 50))
    decoder = pickle.loads(pickle.dumps(RecursiveDecoder(A, 0.1)))
    for _ in range(40):
        decoder.update(A.sum(axis=1))
    with warnings.catch_warnings(action="error"), pytest.raises(DenseStreamWarning):
        decoder.flush()
    assert len(decoder.flush()) == 89


@pytest.mark.parametrize(("n", "m"), [(200, 40), (120, 60)])
def test_the_limit_is_where_basis_pursuit_begins_to_fail(n, m):
    random, limit = np.random.default_rng(0), recoverable_nonzeros(m, n)

    def is_recovered(nonzeros):
        A, x = random.normal(size=(m, n)), (np.arange(n) < nonzeros) * 1.0
        parts = linprog(np.ones(2 * n), A_eq=np.hstack([A, -A]), b_eq=A @ x).x
        return np.allclose(parts[:n] - parts[n:], x, atol=1e-6)

    assert [is_recovered(share * limit) for share in (0.5, 0.6, 1.5, 1.7)] == [True, True, False, False]
