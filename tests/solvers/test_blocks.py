"""Instants that share their sums: each is still the pooled lasso, judged from the rows themselves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import optimality_violation, pooled_lasso, sparse_data, yang
from together import CutError, together

from distsparse.base.batch import Batch
from distsparse.settings import Settings
from distsparse.solvers.factory import new_learner
from distsparse.solvers.learner import Blocks

SENSORS, INSTANTS, COLUMNS = 3, 400, 8


class Streams:
    """Sensors with different means, and with none to three rows an instant. Nobody has a row at some instants."""

    def __init__(self, complex_=False, most_rows=3):
        counts = np.random.default_rng(1).integers(0, most_rows + 1, (SENSORS, INSTANTS))
        counts[:, :4], counts[:, 150:160] = most_rows, 0
        self.batches, self.dtype = [], complex if complex_ else float
        for k, own in enumerate(counts):
            X, y = sparse_data(own.sum(), COLUMNS, seed=k, complex_=complex_, correlation=0.6, offset=k)
            self.batches.append(Batch(X + k, y, np.append(0, np.cumsum(own))))
        self.pooled = Batch.merged(self.batches)

    def learner(self, settings):
        return new_learner(settings, COLUMNS, self.dtype, alone=False)

    def track(self, settings):
        """Each sensor's trace, and how many sums there were."""
        ends = together(
            SENSORS, lambda net: (self.learner(settings).track(self.batches[net.rank], net), net.collectives)
        )
        return [trace for trace, _ in ends], ends[0][1]

    def rows_up_to(self, instant, forgetting=1.0):
        so_far = self.pooled.between(0, instant)
        weights = forgetting ** np.repeat(np.arange(instant)[::-1], np.diff(so_far.bounds))
        return so_far.features, so_far.targets, weights


@pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.1},
        {"alpha": "auto"},
        {"alpha": 0.1, "forgetting": 0.97, "standardize": True},
        {"alpha": 0.1, "forgetting": 0.6, "l2": 0.1},
        {"alpha": 0.1, "fit_intercept": False},
        {"alpha": 0.1, "forgetting": 0.8, "fit_intercept": False},
        {"alpha": 0.1, "share_curvature": False},
    ],
    ids=str,
)
def test_every_instant_is_optimal_and_every_prediction_one_step_ahead(complex_, options):
    streams, settings = Streams(complex_), Settings(tol=1e-9, max_sweeps=100_000, **options)
    traces, sums = streams.track(settings)
    judged = {name: getattr(settings, name) for name in ("alpha", "l2", "standardize", "fit_intercept")}
    for instant in range(4, INSTANTS + 1):
        X, y, weights = streams.rows_up_to(instant, settings.forgetting)
        assert optimality_violation(X, y, traces[0].coef[instant - 1], weights=weights, **judged) < 1e-4
    assert traces[0].gap.max() <= 1e-9
    assert sums < traces[0].sweeps.sum() / 2  # in lockstep there is a sum for each sweep, and more
    for batch, trace in zip(streams.batches, traces, strict=True):
        assert_array_equal(trace.coef, traces[0].coef)
        before = np.repeat(np.arange(INSTANTS), np.diff(batch.bounds))
        coef, intercept = np.vstack([np.zeros(COLUMNS), trace.coef])[before], np.append(0, trace.intercept)[before]
        assert_allclose(trace.prediction, (batch.features * coef).sum(axis=1) + intercept, atol=1e-9)


@pytest.mark.parametrize("decay", [0, 0.5])
def test_the_path_is_scikit_learns(decay):
    streams = Streams()
    trace = streams.track(Settings(0.3, decay=decay, tol=1e-12, max_sweeps=10_000))[0][0]
    for instant in range(10, INSTANTS + 1, 13):
        coef, intercept = pooled_lasso(*streams.rows_up_to(instant)[:2], 0.3 / instant**decay)
        assert_allclose([*trace.coef[instant - 1], trace.intercept[instant - 1]], [*coef, intercept], atol=1e-5)


def test_without_memory_each_instant_is_its_own_lasso():
    streams = Streams(most_rows=20)
    trace = streams.track(Settings(0.1, forgetting=0.0, tol=1e-10, max_sweeps=10_000))[0][0]
    for instant in range(1, INSTANTS):
        own = streams.pooled.between(instant, instant + 1)
        if len(own.targets) > 1:
            assert optimality_violation(own.features, own.targets, trace.coef[instant], 0.1) < 1e-4
        elif not len(own.targets):
            assert_array_equal(trace.coef[instant], trace.coef[instant - 1])


def test_one_sweep_an_instant_gives_the_papers_iterates():
    X, y = sparse_data(SENSORS * 100, COLUMNS, correlation=0.3)
    settings = Settings(0.1, fit_intercept=False, max_sweeps=1)

    def track(network):
        batch = Batch(X[network.rank :: SENSORS], y[network.rank :: SENSORS], np.arange(101))
        return new_learner(settings, COLUMNS, float, alone=False).track(batch, network).coef

    assert_allclose(together(SENSORS, track)[0], yang(X, y, 0.1, rows_per_instant=SENSORS), atol=1e-10)


def test_an_instant_that_runs_out_of_sweeps_is_done_again_from_its_predecessor():
    """So a block leaves no instant uncertified that lockstep would have certified."""
    streams, settings = Streams(), Settings(0.1, forgetting=0.98, max_sweeps=6, tol=1e-3)

    def gaps(longest):
        def learn(network):
            learner, batch = streams.learner(settings), streams.batches[network.rank]
            learner.learn(batch, network, results := learner.results_for(batch), Blocks(longest))
            return results.gap

        return together(SENSORS, learn)[0]

    assert (gaps(1)[30:] <= 1e-3).all()
    assert (gaps(128)[30:] <= 1e-3).all()


def test_the_path_does_not_depend_on_where_calls_end_or_on_a_checkpoint():
    streams, settings = Streams(), Settings(0.1, forgetting=0.99)

    def in_pieces(network):
        learner, batch = streams.learner(settings), streams.batches[network.rank]
        longest = learner.longest_block(1)
        while (start := learner.instants) < INSTANTS:
            piece = batch.between(start, min(start + 7 + longest - 1, INSTANTS))
            learner.learn(piece, network, blocks=Blocks(longest, min(7, piece.instants)))
            learner, earlier = streams.learner(settings), learner
            learner.restore(earlier.snapshot())
        return learner

    whole, pieces = streams.track(settings)[0][0], together(SENSORS, in_pieces)[0]
    assert pieces.sweeps == whole.sweeps.sum()
    assert_allclose(pieces.coef, whole.coef[-1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("fails_at", range(1, 50, 3))
def test_a_fault_in_a_block_loses_no_row_and_repeats_none(fails_at):
    streams, settings = Streams(), Settings(0.1, forgetting=0.99)
    learners = [streams.learner(settings) for _ in range(SENSORS)]

    def until_the_fault(network):
        with pytest.raises(CutError):
            learners[network.rank].track(streams.batches[network.rank], network)

    def go_on(network):
        learner, batch = learners[network.rank], streams.batches[network.rank]
        assert learner.own_rows == batch.bounds[learner.instants]
        learner.realign(network, donor=0, skipped_sweeps=True)
        learner.track(batch.between(learner.instants, INSTANTS), network)
        learner.polish(1e-12, network)
        return [*learner.coef, learner.intercept]

    together(SENSORS, until_the_fault, fails_at)
    X, y, weights = streams.rows_up_to(INSTANTS, 0.99)
    coef, intercept = pooled_lasso(X, y, 0.1, weights=weights)
    assert_allclose(together(SENSORS, go_on)[0], [*coef, intercept], atol=1e-6)
