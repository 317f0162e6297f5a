"""The recursive sampler and decoder, against rotated matrices, scikit-learn and plain least squares."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import optimality_violation, pooled_lasso

from distsparse import RecursiveDecoder, RecursiveSampler


def stream(size, windows, density=0.1, noise=0.1, seed=0):
    """A, the samples, and each window's noisy measurements, made without the sampler."""
    random, height, length = np.random.default_rng(seed), round(0.4 * size), size + windows - 1
    A = random.normal(size=(height, size)) / np.sqrt(height)
    samples = (random.random(length) < density) * random.choice([-1, 1], length) * random.uniform(4.2, 8.4, length)
    clean = np.array([np.roll(A, -i, axis=1) @ samples[i : i + size] for i in range(windows)])
    return A, samples, clean + noise * random.normal(size=clean.shape)


def test_the_sampler_measures_with_a_rotating_matrix():
    A, samples, expected = stream(30, 100, noise=0)
    sampler = RecursiveSampler(A, samples[:30])
    assert_allclose([sampler.measurements, *map(sampler.push, samples[30:])], expected, atol=1e-12)


def test_a_huge_sample_leaves_no_trace_once_it_has_left():
    A, samples, expected = stream(30, 40, density=1, noise=0)
    samples[3] = 1e15
    sampler = RecursiveSampler(A, samples[:30])
    assert_allclose([*map(sampler.push, samples[30:])][3:], expected[4:], atol=1e-12)


def test_neither_shares_an_array_with_its_caller():
    A, samples, measurements = stream(30, 2, noise=0)
    given, window = np.asfortranarray(A), samples[:30].copy()
    sampler, decoder = RecursiveSampler(given, window), RecursiveDecoder(given, 0.1)
    given[:] = window[:] = sampler.measurements[:] = decoder.update(measurements[0])[:] = np.nan
    assert_allclose(sampler.push(samples[30]), measurements[1], atol=1e-12)
    assert optimality_violation(np.roll(A, -1, 1), measurements[1], decoder.update(measurements[1]), 0.1 / 12,
                                fit_intercept=False) < 1e-8  # fmt: skip


@pytest.mark.parametrize("uneven", [False, True], ids=["even columns", "uneven columns"])
def test_every_window_is_scikit_learns_lasso(uneven):
    A, _, measurements = stream(60, 150)
    A = A * np.geomspace(0.2, 5, 60) * (np.arange(60) != 5) if uneven else A
    decoder = RecursiveDecoder(A, 1.0)
    for i, y in enumerate(measurements):
        window, expected = decoder.update(y), pooled_lasso(np.roll(A, -i, 1), y, 1 / 24, fit_intercept=False)[0]
        assert_allclose(window, expected, atol=1e-6)
        assert_array_equal(window == 0, expected == 0)


@pytest.mark.filterwarnings("ignore::distsparse.DenseStreamWarning")
@pytest.mark.parametrize(
    ("density", "noise", "penalty"),
    [(0.05, 0, 1e-6), (0.1, 0.1, 1e-3), (1, 0.1, 0.1), (0, 0, 1.0), (0.1, 0.1, 1e3)],
    ids=["noiseless", "tiny penalty", "dense", "silent", "huge penalty"],
)
def test_awkward_streams_are_solved(density, noise, penalty):
    A, _, measurements = stream(80, 120, density, noise)
    A[:, 11] = A[:, 10]
    measurements[50] *= 1e4  # a glitch
    decoder = RecursiveDecoder(A, penalty)
    for i, y in enumerate(measurements):
        rotated, window = np.roll(A, -i, 1), decoder.update(y)
        gradient = (rotated @ window - y) @ rotated
        misses = np.where(window == 0, np.abs(gradient) - penalty, np.abs(gradient + penalty * np.sign(window)))
        assert misses.max() <= 1e-7 * penalty + 1e-11 * np.abs(y).max()
    assert np.isfinite(decoder.flush()).all()


@pytest.mark.parametrize("windows", [1, 7, 40, 100])
def test_samples_are_the_mean_of_their_windows_refits(windows):
    A, samples, measurements = stream(40, windows)
    decoder, sums, counts, popped = RecursiveDecoder(A, 0.5, threshold=0.8), 0 * samples, 0 * samples, []
    for i, y in enumerate(measurements):
        support = np.flatnonzero(np.abs(decoder.update(y)) > 0.8)
        sums[i + support] += np.linalg.lstsq(np.roll(A, -i, 1)[:, support], y)[0]
        counts[i : i + 40] += 1
        if i % 3 == 0:
            popped += [*decoder.pop()]
            assert len(popped) == i + 1
    assert_allclose([*popped, *decoder.flush()], sums / counts, atol=1e-7)


def test_the_papers_stream_takes_few_iterations_and_averaging_beats_every_window():
    A, samples, measurements = stream(500, 700)
    decoder, windows, iterations = RecursiveDecoder(A, 0.4 * np.sqrt(2 * np.log(500))), [], []
    for y in measurements:
        windows.append(decoder.update(y))
        iterations.append(decoder.n_iter_)
    assert np.mean(iterations) <= 5
    errors = decoder.flush() - samples
    for i, window in enumerate(windows):
        assert np.linalg.norm(errors[i : i + 500]) < np.linalg.norm(window - samples[i : i + 500])


def test_memory_does_not_grow_with_the_stream():
    A, samples, _ = stream(30, 4000)
    sampler, decoder, held = RecursiveSampler(A, samples[:30]), RecursiveDecoder(A, 0.5), []
    decoder.update(sampler.measurements)
    tracemalloc.start()
    try:
        for half in np.array_split(samples[30:], 2):
            for sample in half:
                decoder.update(sampler.push(sample))
                decoder.pop()
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 2000  # a byte a window


def test_a_pickled_decoder_goes_on():
    A, _, measurements = stream(40, 30)
    decoder = RecursiveDecoder(A, 0.5)
    for y in measurements[:15]:
        decoder.update(y)
    copy = pickle.loads(pickle.dumps(decoder))
    assert_allclose([*map(copy.update, measurements[15:])], [*map(decoder.update, measurements[15:])], atol=1e-9)
    assert_allclose(copy.flush(), decoder.flush(), atol=1e-9)


def test_flush_ends_a_stream_that_has_begun():
    decoder = RecursiveDecoder(np.eye(3), 0.5)
    assert len(decoder.pop()) == len(decoder.flush()) == 0
    decoder.update([2, 0, -3])
    assert_allclose(decoder.flush(), [2, 0, -3])
    assert len(decoder.pop()) == len(decoder.flush()) == 0
    with pytest.raises(ValueError, match="flush has ended this stream"):
        decoder.update([2, 0, -3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RecursiveDecoder(np.ones(3), 1), r"A has shape \(3,\)"),
        (lambda: RecursiveDecoder(np.ones((0, 3)), 1), r"A has shape \(0, 3\)"),
        (lambda: RecursiveDecoder([[1, 2], [3]], 1), "rows differ in length"),
        (lambda: RecursiveDecoder([[1, np.inf]], 1), r"A\[0, 1\] = inf is infinite"),
        (lambda: RecursiveDecoder([[1j]], 1), "A is complex"),
        (lambda: RecursiveDecoder(np.zeros((2, 3)), 1), "all zeros"),
        (lambda: RecursiveDecoder(np.eye(2), 0), "penalty must be a number above 0"),
        (lambda: RecursiveDecoder(np.eye(2), "auto"), "penalty must be"),
        (lambda: RecursiveDecoder(np.eye(2), 1, tol=np.nan), "tol must be"),
        (lambda: RecursiveDecoder(np.eye(2), 1, threshold=-1), "threshold must be a number from 0 up"),
        (lambda: RecursiveSampler(np.ones((2, 3)), [1, 2]), "3 entries, one for each column"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_refused_call_changes_nothing():
    A, samples, _ = stream(20, 10, density=0.3)
    troubled, calm = ((RecursiveSampler(A, samples[:20]), RecursiveDecoder(A, 0.5)) for _ in range(2))
    for sample in samples[20:]:
        for bad, message in [(np.nan, "sample = nan is NaN"), ([1, 2], "one number"), (1j, "complex"), (None, "real")]:
            with pytest.raises(ValueError, match=message):
                troubled[0].push(bad)
        for bad, message in [(np.ones(7), "8 entries"), (np.full(8, 1e99), r"y\[0\].*too large"), (["1"] * 8, "real")]:
            with pytest.raises(ValueError, match=message):
                troubled[1].update(bad)
        assert_array_equal(*(decoder.update(sampler.push(sample)) for sampler, decoder in (troubled, calm)))
    assert_array_equal(troubled[1].flush(), calm[1].flush())
