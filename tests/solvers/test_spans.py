"""Blocks stay long when the curvature goes stale, or when columns are nearly equal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import optimality_violation
from together import CutError, together

from distsparse import OnlineLasso
from distsparse.base.batch import Batch
from distsparse.settings import Settings
from distsparse.solvers import support_step
from distsparse.solvers.factory import new_learner
from distsparse.solvers.learner import Blocks

SENSORS, INSTANTS = 4, 1200


def collinear(columns, noise, complex_=False):
    """Each sensor's rows and targets. All columns are mixtures of three, and a little noise of their own."""
    random = np.random.default_rng(columns)

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if complex_ else 0)

    X = normal(SENSORS, INSTANTS, 3) @ normal(3, columns) + noise * normal(SENSORS, INSTANTS, columns)
    return X + 1e3, X[..., :4] @ [2, -1, 1.5, 0.5] + 0.1 * normal(SENSORS, INSTANTS)


def learner_and_batch(X, y, settings, rank):
    return new_learner(settings, X.shape[2], X.dtype, alone=False), Batch(X[rank], y[rank], np.arange(INSTANTS + 1))


def track(X, y, settings):
    """The first sensor's trace and network."""

    def work(network):
        learner, batch = learner_and_batch(X, y, settings, network.rank)
        return learner.track(batch, network), network

    ends = together(SENSORS, work)
    assert_array_equal(ends[0][0].coef, ends[-1][0].coef)
    return ends[0]


@pytest.mark.parametrize(
    ("columns", "noise", "alpha", "forgetting"), [(12, 0.003, 1e-5, 0.99), (12, 0.3, 1e-3, 0.9), (30, 0.01, 1e-4, 0.95)]
)
def test_a_short_memory_and_nearly_equal_columns_take_few_sums(columns, noise, alpha, forgetting):
    X, y = collinear(columns, noise)
    trace, network = track(X, y, Settings(alpha, forgetting=forgetting))
    assert network.collectives < 0.25 * INSTANTS
    assert network.bytes_sent < 13 * 8 * (columns + 1) * INSTANTS
    assert trace.gap[columns:].max() <= 1e-4


@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("options", [{}, {"fit_intercept": False}, {"l2": 0.1}], ids=str)
def test_each_span_gets_the_correlations_of_its_middle_instant(complex_, options):
    X, y = collinear(6, 0.5, complex_)
    X, settings = X - 1e3 + np.arange(SENSORS)[:, None, None], Settings(0.01, forgetting=0.9, **options)

    def work(network):
        learner, batch = learner_and_batch(X, y, settings, network.rank)
        learner.track(batch.between(0, 50), network)
        learner.engine.state["block_size"], learner.engine.state["next_span"] = 20, 3
        learner.track(batch.between(50, 70), network)
        return learner.engine.curvature.of_spans

    for found, end in zip(together(SENSORS, work)[0], [52, 55, 58, 61, 64, 67, 70], strict=False):
        rows, weights = X[:, :end].reshape(-1, 6), np.tile(0.9 ** np.arange(end)[::-1], SENSORS)
        rows = rows - settings.fit_intercept * np.average(rows, axis=0, weights=weights)
        gram = (rows.conj().T * weights) @ rows / weights.sum() + settings.l2 * np.eye(6)
        assert_allclose(found.T, gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())), atol=2e-6)


def test_where_one_matrix_serves_a_block_hardly_any_more_are_sent():
    X, y = collinear(20, 3.0)
    trace, network = track(X, y, Settings(0.05, forgetting=0.999))
    vectors = network.bytes_sent / (8 * 21)
    assert vectors < 1.2 * (3 * INSTANTS + trace.sweeps.sum())


def test_without_shared_curvature_only_vectors_travel():
    X, y = collinear(20, 3.0)
    trace, network = track(X, y, Settings(0.05, forgetting=0.9, share_curvature=False, max_sweeps=10_000))
    assert trace.sweeps.mean() > 6  # with sharing, so many would bring spans
    # Phase 1 has five scalars and three vectors, and is repeated after a reset. A sweep has one of each.
    assert network.bytes_sent / 8 == pytest.approx(68 * INSTANTS + 22 * trace.sweeps.sum(), rel=0.002)


def test_a_run_that_is_restored_after_every_block_takes_the_same_sweeps():
    (X, y), settings = collinear(12, 0.3), Settings(1e-3, forgetting=0.95)

    def in_pieces(network):
        learner, batch = learner_and_batch(X, y, settings, network.rank)
        while learner.instants < INSTANTS:
            one_block = Blocks(learner.longest_block(1), at_least=1)
            learner.learn(batch.between(learner.instants, INSTANTS), network, blocks=one_block)
            learner, earlier = learner_and_batch(X, y, settings, network.rank)[0], learner
            learner.restore(earlier.snapshot())
        return learner, network

    (whole, network), (pieces, other) = track(X, y, settings), together(SENSORS, in_pieces)[0]
    assert (pieces.sweeps, other.bytes_sent) == (whole.sweeps.sum(), network.bytes_sent)
    assert_allclose(pieces.coef, whole.coef[-1], rtol=0, atol=1e-9)


@pytest.mark.parametrize("before_the_end", range(8))
def test_a_fault_while_triangles_travel_loses_nothing(before_the_end):
    (X, y), settings = collinear(8, 0.3), Settings(1e-3, forgetting=0.9)
    parts = [learner_and_batch(X, y, settings, rank) for rank in range(SENSORS)]

    def until_the_fault(network):
        learner, batch = parts[network.rank]
        with pytest.raises(CutError):
            learner.track(batch, network)
        assert learner.engine.state["span"]

    def go_on(network):
        learner, batch = parts[network.rank]
        learner.realign(network, donor=0, skipped_sweeps=True)
        learner.track(batch.between(learner.instants, INSTANTS), network)
        learner.polish(1e-12, network)
        return learner.coef

    together(SENSORS, until_the_fault, track(X, y, settings)[1].collectives - 10 - before_the_end)
    weights = np.tile(0.9 ** np.arange(INSTANTS)[::-1], SENSORS)
    assert optimality_violation(X.reshape(-1, 8), y.ravel(), together(SENSORS, go_on)[0], 1e-3, weights=weights) < 1e-5


@pytest.mark.parametrize("positive", [False, True])
def test_one_process_certifies_nearly_equal_columns_in_few_sweeps(positive):
    X, y = collinear(12, 0.003)
    trace = OnlineLasso(1e-5, forgetting=0.95, positive=positive).track(X.reshape(-1, 12), y.ravel(), SENSORS)
    assert trace.gap[12:].max() <= 1e-4
    assert trace.sweeps.mean() < 5
    assert not positive or trace.coef.min() >= 0


@pytest.mark.parametrize("seed", range(10))
def test_the_newton_step_ends_at_the_minimum_over_the_columns_that_keep_their_sign(seed):
    random = np.random.default_rng(seed)
    rows, chosen = random.normal(size=(12, 10)), np.array([0, 2, 3, 5, 6, 7, 9])
    matrix, start, downhill = rows.T @ rows, random.normal(size=7), 10 * random.normal(size=7)
    step = support_step.new_support_step(10)
    step = step._replace(state=step.state.view(np.recarray))  # Kernels read the fields as attributes.
    step.rows[:7], step.values[:7], step.downhill[:7] = chosen, start, downhill
    support_step.take_step(step, matrix, 7)
    end, part = step.values[:7], matrix[np.ix_(chosen, chosen)]
    assert 0 < np.count_nonzero(end) < 7
    assert (end * start >= 0).all()
    assert_allclose((part @ (end - start))[end != 0], downhill[end != 0], atol=1e-10)
    assert (end - start) @ (part @ (end - start) / 2 - downhill) < 0


@pytest.mark.parametrize("forgetting", [1.0, 0.95])
def test_a_newton_factor_that_is_used_again_gives_the_bits_of_a_new_one(forgetting):
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 1)) + 0.05 * random.normal(size=(300, 8))
    y = X[:, :5].sum(axis=1) + 0.05 * random.normal(size=300)
    kept, renewed, reuses = OnlineLasso(1e-3, forgetting=forgetting), OnlineLasso(1e-3, forgetting=forgetting), 0
    for start in range(0, 300, 2):
        for model in (kept, renewed):
            model.partial_fit(X[start : start + 2], y[start : start + 2])
        assert kept.coef_.tolist() == renewed.coef_.tolist()
        state = renewed._learner.engine.curvature.support_step.state
        reuses += bool(state["factorised"][0])
        state["factorised"] = 0
    assert reuses > 50
