"""The learner that chooses its own penalty and memory. It needs all rows in one place."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distsparse.base.arrays import Reals, Snapshot, Values, interval, joined
from distsparse.base.batch import Batch
from distsparse.core.dense_gram import DenseGram
from distsparse.core.snapshot import checked
from distsparse.network.protocol import Alone, Network
from distsparse.settings import Settings, Tuning
from distsparse.solvers.estimates import Estimates
from distsparse.solvers.learner import NO_BLOCKS, Blocks, Fit, Learner, Polishable
from distsparse.solvers.results import Results
from distsparse.solvers.tuned import storage
from distsparse.solvers.tuned.calibration import Sample, calibrate, settled_shares
from distsparse.solvers.tuned.mixture import new_mixture
from distsparse.solvers.tuned.past import new_past
from distsparse.solvers.tuned.residuals import FIRST_ROWS, SIZE
from distsparse.solvers.tuned.tuner import KEEPS_LEADING, Tuner, advance, new_tuner, results_for

_SHORT_MEMORY = 0.5  # This one is advised where the shortest memory keeps winning.


@dataclass(frozen=True)
class TunedTrace:
    """The results of ``TunedLasso.track``.

    For a stream's first 50 rows, the intervals are rough and ``outlier`` is false. Those rows are judged together
    afterwards.

    Attributes
    ----------
    coef : array of shape (n_instants, n_features)
        The coefficients of the reported model after each instant.
    intercept : array of shape (n_instants,)
        Its constant after each instant.
    forgetting : array of shape (n_instants,)
        The forgetting factor of the memory that ``coef`` is from.
    prediction : array of shape (n_samples,)
        Each row's prediction, by the mixture of ``horizon`` instants before the row's own.
    lower : array of shape (n_samples,)
        The lower bound of each prediction's interval.
    upper : array of shape (n_samples,)
        The upper bound of each prediction's interval.
    outlier : array of bool, of shape (n_samples,)
        Whether each row was judged to be an outlier.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import TunedLasso
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 5))
    >>> y = 2 * X[:, 3] + rng.uniform(-0.1, 0.1, size=300)
    >>> y[200] = 50  # a glitch
    >>> trace = TunedLasso().track(X, y)
    >>> np.flatnonzero(trace.outlier)
    array([200])
    """

    coef: Values
    intercept: Values
    forgetting: Reals
    prediction: Values
    lower: Values
    upper: Values
    outlier: NDArray[np.bool_]


class TunedLearner(Learner, Polishable):
    """A ``Tuner`` as a learner. It also keeps a stream's first rows, to learn them again without their outliers."""

    def __init__(self, settings: Settings, n_features: int, dtype: DTypeLike, alone: bool) -> None:
        super().__init__(settings, n_features, dtype, alone)
        assert settings.tuning is not None
        self._tuning: Tuning = settings.tuning
        self._tuner = self._new_tuner()
        # The first rows are kept until they are enough to show which of them are outliers. Then this is None.
        self._first: Batch | None = Batch.without_rows(0, n_features).for_kernels(self.dtype)

    def load_code(self) -> None:
        batch = Batch.without_rows(0, self.n_features)
        advance(self._tuner, batch, self.results_for(batch), 0)

    def results_for(self, batch: Batch, keep_path: bool = True, keep_estimates: bool = False) -> Results:
        return results_for(batch, self.n_features, self.dtype, keep_path, keep_estimates)

    def learn(self, batch: Batch, network: Network, results: Results | None = None, blocks: Blocks = NO_BLOCKS) -> None:
        results = results or self.results_for(batch, keep_path=False)
        self._make_room_for_owners(batch)
        if self._first is not None and batch.instants:
            end = min(int(np.searchsorted(batch.bounds, FIRST_ROWS - len(self._first.targets))), batch.instants)
            before = self.instants
            advance(self._tuner, batch, results, end)
            self._first = storage.followed_by(self._first, batch.between(0, end).for_kernels(self.dtype), before)
            if len(self._first.targets) >= FIRST_ROWS:
                self._review_first_rows(self._first)
                results.coef[end - 1 : end], results.intercept[end - 1] = self.coef, self.intercept
                results.forgetting[end - 1] = self.forgetting
                results.outliers[end - 1] = self.outliers
                results.mixture[end - 1 : end], results.next_width[end - 1 : end] = self.mixture, self.half_width
        advance(self._tuner, batch, results, batch.instants)

    def solve(self, batch: Batch, network: Network) -> None:
        """Learn rows that are in no order as the first instant. The learner must be new."""
        self._learn_in_no_order(batch.for_kernels(self.dtype))
        self._tuner.state["instants"] = self._tuner.state["taken"] = 1

    def trace(self, batch: Batch) -> TunedTrace:
        """Learn the batch, and return the estimate after each instant and the prediction of each row."""
        results = self.results_for(batch)
        self.learn(batch, Alone(), results)
        bounds = interval(results.prediction, results.half_width)
        return TunedTrace(
            results.coef, results.intercept, results.forgetting, results.prediction, *bounds, results.outlier
        )

    def polish(self, tol: float, network: Network) -> None:
        """Judge the first rows for outliers, if the stream was too short for that.

        There is no gap to bring to ``tol``.
        """
        if self._first is not None and self._first.instants:
            self._review_first_rows(self._first)

    def snapshot(self) -> Snapshot:
        first = {} if self._first is None else {f"first.{name}": part for name, part in self._first._asdict().items()}
        return {**storage.snapshot(self._tuner), **first}

    def restore(self, saved: Snapshot) -> None:
        streaks = np.zeros(max(len(checked(saved, "tuned.streaks", (-1,), np.dtype(np.int64))), 1), np.int64)
        self._tuner = self._tuner._replace(residuals=self._tuner.residuals._replace(streaks=streaks))
        storage.restore(self._tuner, saved)
        has_first = "first.bounds" in saved
        self._first = storage.first_rows(saved, self.n_features, self.dtype, len(streaks)) if has_first else None

    def estimates(self) -> Estimates:
        past, slots, present = self._tuner.past, self._tuner.past.slots, self.mixture
        mixtures = np.einsum("ij,ijk->ik", past.weights[slots], past.models[slots])
        earlier = Estimates(past.numbers[slots], mixtures[:, :-1], mixtures[:, -1], past.half_widths[slots])
        return earlier.followed_by(Estimates.one(self.instants, present[:-1], present[-1], self.half_width))

    @property
    def coef(self) -> Values:
        return self._tuner.chosen.refit[:-1].copy()

    @property
    def intercept(self) -> float | complex:
        return self._scalar(self._tuner.chosen.intercepts[1])

    @property
    def forgetting(self) -> float:
        return float(self._tuner.chosen.state["forgetting"][0])

    @property
    def mixture(self) -> Values:
        """Return the model that predicts: its coefficients, then its intercept."""
        return np.asarray(self._tuner.mixture.weights @ self._tuner.models)

    @property
    def half_width(self) -> float:
        return float(self._tuner.residuals.state["multiple"][0] * self._tuner.residuals.means[SIZE])

    @property
    def outliers(self) -> int:
        return int(self._tuner.residuals.state["outliers"][0])

    @property
    def coverage(self) -> float | None:
        """Return the share of rows that lay in their intervals, without the stream's first rows."""
        totals = self._tuner.residuals.state[0]
        return float(1 - totals["missed"] / totals["judged"]) if totals["judged"] else None

    @property
    def instants(self) -> int:
        return int(self._tuner.state["instants"][0])

    @property
    def taken(self) -> int:
        return int(self._tuner.state["taken"][0])

    def renumber(self, shift: int) -> None:
        self._tuner.state["instants"] += shift
        self._tuner.past.numbers[:] += shift
        if self._first is not None:
            self._first = self._first._replace(stamps=self._first.stamps + shift)

    @property
    def own_rows(self) -> int:
        return int(self._tuner.state["rows"][0])

    @property
    def effective_rows(self) -> float:
        own = self._tuner.chosen.moments.state[0]
        return float((own["scale"] * own["weight"]) ** 2 / own["squared_weight"]) if own["weight"] else 0.0

    @property
    def fit(self) -> Fit | None:
        """Return how the estimate fits the chosen memory's rows, as that memory has weighted them."""
        moments = self._tuner.chosen.moments
        vector = np.append(self.coef, -1)
        if not moments.squares[-1] > 0:
            return None
        used = np.flatnonzero(vector)
        residual = DenseGram.of(moments, 1.0).part(used, np.ones(len(used))).forms(vector[None, used])[0]
        return Fit(np.sqrt(moments.squares / moments.state["weight"][0]), float(1 - residual / moments.squares[-1]))

    def short_memory_warning(self, in_run: bool) -> str | None:
        memories = self._tuning.memories
        if (
            len(memories) < 2
            or memories[-1] <= _SHORT_MEMORY
            or self._tuner.state["shortest_leads"][0] <= KEEPS_LEADING
        ):
            return None
        advised = [f"{forgetting:.15g}" for forgetting in (*memories, _SHORT_MEMORY)]
        cure = f"start over with memories=({', '.join(advised)})"
        if in_run:
            cure = f"start a new run with --memories {','.join(advised)}"
        return (
            f"the shortest memory, {memories[-1]:g}, keeps predicting best, so a shorter one may predict better still; "
            f"to try it, {cure}"
        )

    def _new_tuner(self) -> Tuner:
        return new_tuner(self._tuning, self.n_features, self.dtype, self.settings.fit_intercept, self.settings.horizon)

    def _make_room_for_owners(self, batch: Batch) -> None:
        residuals = self._tuner.residuals
        if len(batch.owners) and (lacking := batch.owners.max() + 1 - len(residuals.streaks)) > 0:
            streaks = np.append(residuals.streaks, np.zeros(lacking, np.int64))
            self._tuner = self._tuner._replace(residuals=residuals._replace(streaks=streaks))

    def _rows(self, batch: Batch) -> Sample:
        return Sample(batch.features, batch.targets, batch.row_weights, self.settings.fit_intercept)

    def _review_first_rows(self, first: Batch) -> None:
        """Look for outliers among the first rows, and if there are any, learn those rows again without them.

        An outlier among them would otherwise stay in the longest memory for good.
        """
        counts, past = self._tuner.state.copy(), self._tuner.past
        self._first = None
        streaks = np.zeros_like(self._tuner.residuals.streaks)
        if first.bounds[-1] - first.bounds[-2] >= FIRST_ROWS:  # nearly all were predicted without a model
            self._learn_in_no_order(first)
        elif self._tuning.robust and (is_outlier := settled_shares(self._rows(first)) < 1).any():
            self._tuner = self._new_tuner()
            again = first._replace(weights=first.weights * ~is_outlier, owners=first.owners[:0])
            advance(self._tuner, again, self.results_for(again, keep_path=False), again.instants)
            self._tuner.residuals.state["rows"] = len(is_outlier)
            self._tuner.residuals.state["outliers"] = is_outlier.sum()
        # The forecasts that have been made stand, whatever is known about those rows now.
        self._tuner = self._tuner._replace(residuals=self._tuner.residuals._replace(streaks=streaks), past=past)
        self._tuner.state["instants"], self._tuner.state["taken"] = counts["instants"], counts["taken"]

    def _learn_in_no_order(self, batch: Batch) -> None:
        """Start again with these rows as one instant."""
        rows = self._rows(batch)
        self._first = None
        shares = settled_shares(rows) if self._tuning.robust else np.ones(len(rows.targets))
        self._tuner = tuner = self._new_tuner()
        # The memories would all do the same work, so only the first does it.
        batch = Batch.one_instant(rows.features, rows.targets, rows.weights * shares)
        alone = tuner._replace(
            memories=tuner.memories[:1],
            mixture=new_mixture(2, self.dtype),
            past=new_past(1, 2, self.n_features, self.dtype),
        )
        advance(alone, batch, self.results_for(batch, keep_path=False), 1)
        for memory in tuner.memories[1:]:
            storage.restore_memory(memory, joined(storage.memory_snapshot(tuner.memories[0])))
        calibrate(tuner, rows, shares)
        tuner.residuals.state["outliers"] = (shares < 1).sum()
