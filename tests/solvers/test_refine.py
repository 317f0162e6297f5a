"""``RecursiveDecoder(refine=True)``, against the true stream and plain least squares on all windows at once."""

import gc
import pickle
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import ROOT
from test_sensing import stream

from distsparse import DenseStreamWarning, RecursiveDecoder, RecursiveSampler


def decoded(A, measurements, noise=0.1, **options):
    decoder = RecursiveDecoder(A, **{"penalty": 4 * noise * np.sqrt(2 * np.log(A.shape[1])), "refine": True, **options})
    for y in measurements:
        decoder.update(y)
    return decoder.flush()


def joint_least_squares(A, samples, measurements, windows):
    """These windows stacked into one matrix, and fitted on the true support."""
    stacked = np.zeros((len(windows), len(A), len(samples)))
    for i, rows in zip(windows, stacked, strict=True):
        rows[:, i : i + A.shape[1]] = np.roll(A, -i, 1)
    fit = np.zeros(len(samples))
    fit[samples != 0] = np.linalg.lstsq(np.concatenate(stacked)[:, samples != 0], measurements[windows].ravel())[0]
    return fit


@pytest.mark.parametrize(
    ("size", "density", "noise"),
    [(25, 0.1, 0.1), (75, 0.15, 0.03), (150, 0.1, 0.4), (250, 0.12, 0.002), (400, 0.1, 0.1)],
)
@pytest.mark.parametrize("seed", [101, 102, 103])
def test_it_has_20_db_less_error_than_averaging_and_exact_zeros(size, density, noise, seed):
    A, samples, measurements = stream(size, 4 * size + seed, density, noise, seed)
    refined = decoded(A, measurements, noise)
    with warnings.catch_warnings(action="ignore", category=DenseStreamWarning):
        averaged = decoded(A, measurements, noise, refine=False)
    assert np.sum((refined - samples) ** 2) <= np.sum((averaged - samples) ** 2) / 100
    assert np.mean(refined[samples == 0] == 0) >= 0.99
    assert refined[samples != 0].all()
    assert not np.signbit(refined[refined == 0]).any()


@pytest.mark.parametrize("windows", [12, 39, 40, 41, 79, 80, 81, 120, 250])
def test_it_is_the_joint_fit_wherever_the_stream_ends(windows):
    A, samples, clean = stream(40, windows, density=0.08, noise=0, seed=windows)
    scales = np.geomspace(0.5, 2, 40)  # uneven columns, and samples that make up for them
    A, samples = A * scales, samples / np.resize(scales, len(samples))
    measurements = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    refined, expected = decoded(A, measurements, penalty=0.5), np.zeros(len(samples))
    for first in range(0, max(windows - 39, 1), 40):  # each fit takes the windows from n before to 2n after
        expected[first:] = joint_least_squares(
            A, samples, measurements, range(windows)[max(first - 40, 0) : first + 80]
        )[first:]
    assert_array_equal(refined == 0, samples == 0)
    assert np.linalg.norm(refined - expected) < 0.02 * np.linalg.norm(expected - samples)


def test_without_noise_it_is_exact():
    A, samples, measurements = stream(60, 400, noise=0, seed=5)
    refined = decoded(A, measurements, penalty=1e-3)
    assert_allclose(refined, samples, rtol=1e-9, atol=0)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_do_not_matter(scale):
    A, _, measurements = stream(40, 150)
    assert_allclose(decoded(A, scale * measurements, 0.1 * scale) / scale, decoded(A, measurements), atol=1e-6)


def test_threshold_decides_which_small_samples_are_kept():
    A, samples, measurements = stream(100, 400)
    samples[250], measurements[151:251] = samples[250] + 0.1, measurements[151:251] + 0.1 * A[:, 50]
    assert samples[250] == 0.1  # as large as the noise of one window, and a twelfth of the penalty
    assert_array_equal(decoded(A, measurements, threshold=0) != 0, samples != 0)
    assert_array_equal(decoded(A, measurements, threshold=1) != 0, np.abs(samples) > 1)


def test_pop_holds_a_sample_back_for_at_most_2n_more_windows_and_update_is_unchanged():
    A, _, measurements = stream(30, 200)
    refining, plain, popped = RecursiveDecoder(A, 1.0, refine=True), RecursiveDecoder(A, 1.0), []
    for count, y in enumerate(measurements, 1):
        assert_array_equal(refining.update(y), plain.update(y))
        popped += [*refining.pop()]
        assert count - 60 <= len(popped) <= count
    assert_array_equal([*popped, *refining.flush()], decoded(A, measurements, penalty=1.0))
    assert len(refining.flush()) == len(RecursiveDecoder(A, 1.0, refine=True).flush()) == 0


def test_one_window_is_its_own_refit():
    assert_allclose(decoded(np.eye(3), [[2, 0.1, -3]], penalty=0.5), [2, 0, -3])


def test_a_sample_that_a_zero_column_hides_is_zero():
    A, samples, measurements = stream(40, 200, density=0.05, noise=0)
    hidden = np.arange(len(samples)) % 40 == 7
    measurements -= np.outer(samples[hidden][(np.arange(200) + 32) // 40], A[:, 7])
    A[:, 7] = 0
    assert_allclose(decoded(A, measurements), samples * ~hidden, atol=1e-9)


@pytest.mark.parametrize("glitch", [0, 1, 70, 299])
def test_a_glitch_does_not_outlast_its_stretch(glitch):
    A, samples, measurements = stream(60, 300, density=0.05, seed=glitch)
    measurements[glitch] += 1e4 * np.random.default_rng(0).normal(size=24)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        errors = np.abs(decoded(A, measurements) - samples)
    # The first window's noise cannot be measured, and the last is the only one to hold the newest sample.
    assert errors[{0: slice(180, None), 299: slice(-10)}.get(glitch, slice(None))].max() < 0.5


def test_a_dense_burst_is_named_and_then_forgotten():
    A, samples, _ = stream(60, 700, density=0.05)
    samples[:240] = 6 * np.random.default_rng(0).normal(size=240)
    sampler = RecursiveSampler(A, samples[:60])
    with (
        pytest.warns(DenseStreamWarning),
        pytest.warns(RuntimeWarning, match=r"joint fit of samples \d+ to \d+ has not converged"),
    ):
        refined = decoded(A, [sampler.measurements, *map(sampler.push, samples[60:])], noise=0.01)
    assert_allclose(refined[300:], samples[300:], atol=1e-9)


def test_memory_does_not_grow_with_the_stream():
    A, _, measurements = stream(30, 6300)
    decoder, held = RecursiveDecoder(A, 1.0, refine=True), []
    tracemalloc.start()
    try:
        for third in np.array_split(measurements, 3):
            for y in third:
                decoder.update(y)
                decoder.pop()
            size = len(pickle.dumps(decoder))
            # The interpreter keeps up to 4,096 of the method names that NumPy looks up.
            (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
            gc.collect()
            held.append((tracemalloc.get_traced_memory()[0], size))
    finally:
        tracemalloc.stop()
    assert held[2][0] - held[1][0] < 2100  # a byte a window
    assert held[2][1] == held[1][1]


def test_pickling_at_any_window_changes_nothing():
    A, _, measurements = stream(20, 90)
    decoder = RecursiveDecoder(A, 1.0, refine=True)
    for y in measurements:
        decoder = pickle.loads(pickle.dumps(decoder))
        decoder.update(y)
    assert_allclose(pickle.loads(pickle.dumps(decoder)).flush(), decoded(A, measurements, penalty=1.0), atol=1e-9)


def test_the_stored_sample_goes_on():
    """It holds a sampler and a decoder that have taken the first 70 of these samples, with n = 20."""
    samples = np.where(np.arange(150) % 13 == 0, 5.0, 0.0)
    sampler, decoder = pickle.loads((ROOT / "tests" / "formats" / "3" / "refining.pickle").read_bytes())
    first = decoder.pop()
    assert len(first) == 20
    for sample in samples[70:]:
        decoder.update(sampler.push(sample))
    assert_allclose([*first, *decoder.flush()], samples, rtol=1e-9, atol=0)


def test_only_a_refining_decoder_needs_format_3():
    plain, refining = (RecursiveDecoder(np.eye(2), 1, refine=refine).__getstate__() for refine in (False, True))
    assert (plain["format"], refining["format"]) == (2, 3)
    with pytest.raises(ValueError, match=r"format 4.*upgrade"):
        RecursiveDecoder.__new__(RecursiveDecoder).__setstate__({**refining, "format": 4})


def test_refine_is_true_or_false():
    with pytest.raises(ValueError, match="refine must be true or false, not 'no'"):
        RecursiveDecoder(np.eye(2), 1, refine="no")
