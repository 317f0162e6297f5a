"""``OnlineLasso``: the scikit-learn estimator."""

import dataclasses
import functools
import operator
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from distsparse import compat
from distsparse.base.arrays import Values
from distsparse.base.errors import InputError
from distsparse.estimator.agreement import Shape, agreed_shape, refuse_on_all_ranks
from distsparse.estimator.base import StreamRegressor
from distsparse.estimator.communicator import checked_topology, clone_with_comm
from distsparse.estimator.feeding import as_many_instants, as_one_instant
from distsparse.estimator.instants import Grouping, Instants
from distsparse.estimator.validation import NO_ROWS, Data, checked_rows
from distsparse.jit.threads import BlasThreads
from distsparse.network.communicator import network_on, whole_network
from distsparse.network.protocol import Network
from distsparse.settings import Settings, checked_count, without_default_horizon
from distsparse.solvers.archive import open_archive, write_archive
from distsparse.solvers.factory import new_network_learner
from distsparse.solvers.learner import NetworkLearner, Trace
from distsparse.solvers.offline.columns import Columns
from distsparse.solvers.offline.moments import Moments, of_learner
from distsparse.solvers.pooled import PooledLearner

if TYPE_CHECKING:
    from mpi4py import MPI

_PARAMETERS = [field.name for field in dataclasses.fields(Settings) if field.name != "tuning"]
_parameters_of = operator.attrgetter(*_PARAMETERS)
_Result = TypeVar("_Result")


class OnlineLasso(StreamRegressor):
    """A lasso that is kept up to date as rows arrive, in one process or across MPI ranks.

    It minimises ``Σ w |y − X @ coef − intercept|² / (2 Σ w) + Σ μ_k |coef_k| + l2 ‖coef‖² / 2`` over all
    rows so far, real or complex, without keeping them. Its memory grows with the square of the K columns.
    It is a scikit-learn regressor with one target. An *instant* is one time step: some rows arrive, and the
    estimate is updated. A *sweep* is one iteration of the solver.

    Each parameter but ``comm`` and ``penalty_factor`` is also a flag of ``distsparse run``, with the same default:
    ``max_sweeps`` is ``--max-sweeps``, and ``fit_intercept=False`` is ``--no-intercept``.

    Parameters
    ----------
    alpha : float or str
        A number is μ, as in scikit-learn's ``Lasso``. "spice" solves the weighted square-root lasso, which
        needs no knowledge of the noise. "auto" is that times √(2 ln K). It is for picking out a few strong
        columns from many rows, with few false ones. Where many columns matter, or rows are few, it shrinks far
        too much: use "spice", or a number chosen by cross-validation.
    l2 : float
        The weight of the ridge term.
    decay : float
        A numeric alpha is divided by ``t ** decay`` at instant t, counted from 1.
    forgetting : float
        Every instant multiplies the weight of earlier rows by this. 1 keeps all rows, and 0 only the current instant's.
    positive : bool
        Keep the coefficients non-negative. The data must be real.
    adaptive : bool
        Free the columns that least squares finds large of a numeric alpha. This is Yang's time-and-norm weighting.
    standardize : bool
        Penalise as if every column had unit variance. Coefficients stay in the data's own units.
    fit_intercept : bool
        Fit an unpenalised constant.
    solver : str
        It is "parallel", "coordinate", "ist", "douglas-rachford", "newton" or "dista".
        Only "parallel" and "dista" work across ranks. Under "dista" each rank has its own estimate.
    tol : float
        An instant sweeps until ``gap_ <= tol``, and at least once.
    max_sweeps : int
        The most sweeps in one instant. 1 is the algorithm of Yang and colleagues.
    time_budget : float or None
        The seconds after which an instant starts no further sweep.
    step : float or None
        The step size τ of "ist", "douglas-rachford", "newton" or "dista". None chooses it from the data.
    share_curvature : bool
        Sum the Gram matrix over the ranks now and then, so that fewer sweeps are needed. It takes a second matrix.
    comm : mpi4py communicator or None
        Every rank makes the same calls with its own rows, or none, and holds the pooled estimate.
    topology : "complete", "star", "ring", "line", "grid", pairs of ranks, or a file of such pairs
        Which ranks may send vectors to each other.
    threads : int
        The number of BLAS threads. More than one pays from about a thousand columns. Ranks always keep to one.
    penalty_factor : array of shape (n_features,), or None
        A factor for each column's μ. 0 leaves the column unpenalised. "dista" does not take it.
    horizon : int
        A row's target is known this many instants after its features. So ``track`` predicts each row with the
        estimate of that many instants earlier. The estimates themselves do not depend on it. Unlike ``--horizon``,
        it shifts no column: the caller shifts X.

    Attributes
    ----------
    coef_ : array of shape (n_features,)
        The coefficients.
    intercept_ : float or complex
        The constant.
    gap_ : float
        The duality gap, as a share of the objective at zero, which bounds the objective's excess over the
        optimum. Where some column has no penalty (``alpha=0``, ``adaptive``, or a factor of 0) and no ridge
        makes up for that, it is only a scaled norm of the gradient, and bounds nothing. It is NaN under "dista".
    converged_ : bool
        Whether ``gap_ <= tol``.
    certified_ : bool
        Whether it has converged, and ``gap_`` is a true bound.
    n_sweeps_ : int
        The sweeps since the start.
    n_instants_ : int
        The instants since the start.
    n_samples_seen_ : int
        The rows since the start, on all ranks together.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : array of str
        The columns' names. It exists only if the first X was a data frame with names.

    Notes
    -----
    A refused call raises ``ValueError`` and changes nothing. NaN, ``NaT`` and ``pd.NA`` are refused.
    ``set_params`` between instants keeps what was learned, but cannot change ``fit_intercept`` or ``horizon``,
    or switch to or from "dista".

    Only the ratios of the rows' weights count, and a weight below 1e-100 is zero. So under "auto" and "spice", which
    count the effective rows (Σ w)² / Σ w², a weight of 2 is not the same as a repeated row.

    ``fit`` and ``partial_fit`` sum a SciPy sparse X as sparse where that is faster, except under "dista". Otherwise
    it is made dense 4 MB at a time, or in ``track`` one instant at a time if that is more. The Gram matrix is dense
    either way.

    A column of dates or durations counts in the unit that it had when it was first learned, such as microseconds
    since 1970, and later calls are converted to that.

    Examples
    --------
    >>> import numpy as np
    >>> from distsparse import OnlineLasso
    >>> X = np.random.default_rng(0).normal(size=(500, 20))
    >>> y = 2 * X[:, 3] - X[:, 7]
    >>> model = OnlineLasso(alpha=0.1)
    >>> for start in range(0, 500, 100):
    ...     model = model.partial_fit(X[start : start + 100], y[start : start + 100])
    >>> np.flatnonzero(model.coef_), model.n_instants_, model.certified_
    (array([3, 7]), 5, True)
    >>> coef, intercept = model.refit()
    >>> coef[[3, 7]].round(3)
    array([ 2., -1.])
    """

    _learner: NetworkLearner

    # Under metadata routing, weights that were meant for ``score`` reach these only after ``set_fit_request``.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": False}
    __metadata_request__partial_fit = __metadata_request__fit

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        l2: float = 0.0,
        decay: float = 0.0,
        forgetting: float = 1.0,
        positive: bool = False,
        adaptive: bool = False,
        standardize: bool = False,
        fit_intercept: bool = True,
        solver: str = "parallel",
        tol: float = 1e-4,
        max_sweeps: int = 100,
        time_budget: float | None = None,
        step: float | None = None,
        share_curvature: bool = True,
        comm: "MPI.Intracomm | None" = None,
        topology: str | os.PathLike[str] | Sequence[tuple[int, int]] = "complete",
        threads: int = 1,
        penalty_factor: ArrayLike | None = None,
        horizon: int = 1,
    ) -> None:
        self.alpha = alpha
        self.l2 = l2
        self.decay = decay
        self.forgetting = forgetting
        self.positive = positive
        self.adaptive = adaptive
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.tol = tol
        self.max_sweeps = max_sweeps
        self.time_budget = time_budget
        self.step = step
        self.share_curvature = share_curvature
        self.comm = comm
        self.topology = topology
        self.threads = threads
        self.penalty_factor = penalty_factor
        self.horizon = horizon

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Start over with these rows as one instant, and solve to ``tol`` whatever ``max_sweeps`` and ``time_budget``.

        "dista" has no gap, and sweeps until its estimate settles.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex. A rank without rows passes an empty X and y, or None for both.
        y : array of shape (n_samples,)
            The targets.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight w, from 0 up. None gives each the weight 1.

        Returns
        -------
        OnlineLasso
            This model.
        """
        rows, _, _, network = self._accept("fit", X, y, sample_weight)
        self._learning(network, as_one_instant, self._learner, self._learner.solve, rows, network, ended=True)
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learn these rows as one instant, going on from the present state.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex. A rank without rows passes an empty X and y, or None for both.
        y : array of shape (n_samples,)
            The targets.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight w, from 0 up. None gives each the weight 1.

        Returns
        -------
        OnlineLasso
            This model.
        """
        rows, _, _, network = self._accept("partial_fit", X, y, sample_weight)
        self._learning(network, as_one_instant, self._learner, self._learner.learn, rows, network)
        return self

    def track(
        self,
        X: ArrayLike,
        y: ArrayLike,
        rows_per_instant: int = 1,
        sample_weight: ArrayLike | None = None,
        *,
        instants: ArrayLike | None = None,
    ) -> Trace:
        """Learn these rows as many instants, going on from the present state.

        It is much faster than a loop over ``partial_fit``. With ``comm`` there are as many instants as the longest
        rank's rows fill, and they share their sums over the ranks in blocks.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex, oldest row first.
        y : array of shape (n_samples,)
            The targets.
        rows_per_instant : int
            The number of consecutive rows that make one instant.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight w, from 0 up. None gives each the weight 1.
        instants : array of shape (n_samples,), or None
            A label for each row, such as its time stamp, in place of ``rows_per_instant``. Consecutive rows with equal
            labels are one instant. Each call begins a new one, and a gap between stamps does not count. With ``comm``
            there is an instant for each label that any rank has; if the ranks' labels differ, they must rise on each.

        Returns
        -------
        Trace
            The estimate after each instant, and each row's prediction from ``horizon`` instants earlier.
        """
        rows, shape, grouped, network = self._accept("track", X, y, sample_weight, rows_per_instant, instants)
        assert grouped is not None
        track = functools.partial(self._learner.track, network=network, rows_per_instant=grouped.most_rows)
        return self._learning(network, lambda: as_many_instants(track, rows, shape, grouped))

    def refit(self) -> tuple[Values, float | complex]:
        """Fit the lasso's columns by least squares, without those that lack evidence. The model stays as it is.

        That undoes the lasso's shrinkage and drops most false columns. Unpenalised columns are always kept. With
        ``comm`` all ranks call it, and get the same answer. "dista" has no refit.

        Returns
        -------
        coef : array of shape (n_features,)
            The coefficients, which are zero for every other column.
        intercept : float or complex
            The constant.
        """
        everyone = whole_network(self.comm)
        try:
            check_is_fitted(self)
            if not isinstance(learner := self._learner, PooledLearner):
                raise InputError('solver "dista" has no pooled moments to refit on; use solver "parallel"')
            self._check_is_in_place((everyone.rank, everyone.size))
            topology = checked_topology(self.topology, everyone.size)
        except Exception as refusal:  # the other ranks must not be left waiting
            refuse_on_all_ranks(everyone, refusal)
        agreed_shape(everyone, NO_ROWS, ("refit", topology, self.n_instants_), None)
        with BlasThreads(1 if everyone.size > 1 else learner.settings.threads):
            values = learner.refit(network_on(self.comm, topology)).values
        return values[:-1], values[-1].item()

    def moments(self) -> Moments:
        """Return the moments of the rows so far, with the weights that forgetting has left them.

        Returns
        -------
        Moments
            A copy, which later rows do not change. With ``comm`` it has this rank's own rows, and no other rank is
            involved; ``Moments.allreduce`` pools them.
        """
        check_is_fitted(self)
        return of_learner(self._learner, Columns.of(self.n_features_in_, self._names))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a file, atomically and without pickles. Later releases open it.

        Parameters
        ----------
        path : str or path
            The file, which is a NumPy ``.npz`` archive whatever its name. With ``comm``, give each rank its own.
        """
        check_is_fitted(self)
        owner = {
            "parameters": _as_parameters(self._settings()),
            "topology": checked_topology(self.topology, self._rank_and_size[1]),
            "time_units": self._time_units,
        }
        write_archive(Path(path), self._learner, self._rank_and_size, self.n_samples_seen_, self._names, owner)

    @classmethod
    def load(cls, path: str | os.PathLike[str], comm: "MPI.Intracomm | None" = None) -> Self:
        """Read a model from a file.

        Parameters
        ----------
        path : str or path
            A file from ``save``, or a sensor's checkpoint.
        comm : mpi4py communicator or None
            A rank's part of a model predicts anywhere, but learns on only as the same rank of as many.

        Returns
        -------
        OnlineLasso
            The model, with its parameters and all that it has learned.
        """
        with open_archive(Path(path)) as archive:
            header = archive.header
        if header.settings.tuning is not None:
            raise InputError(f"{path} holds a tuned model; use TunedLasso.load")
        if header.owner.get("sensor_intercepts"):
            raise InputError(f"{path} is from a run with --sensor-intercepts; use distsparse predict --sensor NAME")
        parameters = header.owner.get("parameters", _as_parameters(header.settings))
        model = cls(**parameters, topology=header.owner.get("topology", "complete"), comm=comm)
        model._start_from(archive)
        return model

    def predict(self, X: ArrayLike) -> Values:
        """Predict the targets of these rows. No other rank is involved.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features.

        Returns
        -------
        array of shape (n_samples,)
            ``X @ coef_ + intercept_``.
        """
        return np.asarray(self._features_to_predict(X) @ self.coef_ + self.intercept_)

    __sklearn_clone__ = clone_with_comm

    def __setstate__(self, state: compat.State) -> None:
        super().__setstate__(state)
        if hasattr(self, "_learner"):
            self.certified_ = self._learner.converged and self._learner.gap_is_bound

    def _accept(
        self, method: str, X: Any, y: Any, weights: Any, rows_per_instant: int = 1, instants: Any = None
    ) -> tuple[Data, Shape, Instants | None, Network]:
        """Check a call on every rank, and only then make the learner ready for it.

        Returns this rank's rows, the shape of all ranks' rows together, the instants of a call to ``track``, and the
        network to learn them on.
        """
        everyone = whole_network(self.comm)
        rank_and_size = (everyone.rank, everyone.size)
        continues = method != "fit" and self.__sklearn_is_fitted__()
        try:
            settings = self._settings()
            topology = checked_topology(self.topology, everyone.size)
            call = (method, settings, topology, checked_count("rows_per_instant", rows_per_instant), instants is None)
            rows = checked_rows(
                X, y, weights, self._time_units if continues else {}, may_be_empty=self.comm is not None
            )
            grouping = Grouping.checked(len(rows.targets), rows_per_instant, instants) if method == "track" else None
            if everyone.size > 1:
                settings.check_distributed()
            if continues:
                self._learner.check_can_continue(settings)
                self._check_is_in_place(rank_and_size)
                if rows.features.shape[1]:
                    self._check_names(X)
                    self._check_width(rows.features.shape[1])
        except Exception as refusal:  # whatever it is, the other ranks must not be left waiting
            refuse_on_all_ranks(everyone, refusal)
        known_names = getattr(self, "feature_names_in_", None) if continues else None
        shape = agreed_shape(everyone, rows, (call, continues and self.n_instants_), known_names)
        grouped = None if grouping is None else grouping.agreed(everyone, shape.most_rows)

        if shape.is_complex or (continues and self._learner.dtype.kind == "c"):
            settings.check_complex()
        if not shape.most_rows and method == "fit":
            raise InputError("no rank has any rows to fit")
        if not shape.has_weight and method == "fit":
            raise InputError("every sample weight is zero, so there is nothing to fit")
        if not continues:
            if not shape.n_features:
                raise InputError("no rank has shown its columns yet; pass an X of shape (0, n_features)")
            dtype = complex if shape.is_complex else float
            learner = new_network_learner(settings, shape.n_features, dtype, everyone.size == 1)
            self._start(learner, rows.names, rank_and_size)
        elif settings is not self._learner.settings:
            self._learner.configure(settings)
        if shape.is_complex and self._learner.dtype.kind != "c":
            self._learner = self._learner.as_complex()
        self._checked = (_parameters_of(self), settings)
        self._time_units = rows.time_units
        return rows, shape, grouped, network_on(self.comm, topology)

    def _check_is_in_place(self, rank_and_size: tuple[int, int]) -> None:
        if rank_and_size != self._rank_and_size:
            (rank, size), (new_rank, new_size) = self._rank_and_size, rank_and_size
            raise InputError(
                f"this model holds the rows of rank {rank} of {size}, and cannot go on "
                f"as rank {new_rank} of {new_size}; give it its comm, or call fit to start over"
            )

    def _settings(self) -> Settings:
        """Return the checked parameters. Those of the last call are used again if none has changed."""
        parameters = _parameters_of(self)
        if self._checked is not None and all(map(operator.is_, parameters, self._checked[0])):
            checked = self._checked[1]
            # An array may have been changed in place.
            if self.penalty_factor is None or np.array_equal(self.penalty_factor, checked.penalty_factor or ()):
                return checked
        return Settings(**dict(zip(_PARAMETERS, parameters, strict=True)))

    def _learning(
        self, network: Network, call: Callable[..., _Result], *arguments: Any, ended: bool = False
    ) -> _Result:
        """Call the learner, copy its results to the public attributes (also after Ctrl-C), and give its warnings."""
        learner = self._learner
        stagnations, divergences = learner.stagnations, learner.divergences
        try:
            # Ranks already fill the cores, so BLAS threads of their own would only fight.
            with BlasThreads(1 if network.size > 1 else learner.settings.threads):
                result = call(*arguments)
        finally:
            self._publish()
        self.n_samples_seen_ = learner.count_rows(network)
        if learner.divergences > divergences:
            warnings.warn(learner.divergence_warning, ConvergenceWarning, stacklevel=3)
        elif learner.stagnations > stagnations:
            warnings.warn(learner.stagnation_warning, ConvergenceWarning, stacklevel=3)
        if not self._warned_of_penalty and (advice := learner.too_few_rows_warning(ended)):
            self._warned_of_penalty = True
            warnings.warn(advice, stacklevel=3)
        return result

    def _publish(self) -> None:
        learner = self._learner
        self.coef_, self.intercept_ = learner.coef, learner.intercept
        self.gap_, self.converged_ = learner.gap, learner.converged
        self.certified_ = self.converged_ and learner.gap_is_bound
        self.n_sweeps_, self.n_instants_ = learner.sweeps, learner.instants


def _as_parameters(settings: Settings) -> dict[str, Any]:
    return without_default_horizon(dict(zip(_PARAMETERS, _parameters_of(settings), strict=True)))
