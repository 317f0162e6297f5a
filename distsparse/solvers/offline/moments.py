"""``Moments``: the sums through which rows enter a linear model, as a value that can be added, aged and stored."""

import functools
import json
import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from distsparse.base.arrays import Snapshot, Values
from distsparse.base.errors import InputError
from distsparse.base.files import NewerFormatError
from distsparse.core.dense_gram import DenseGram
from distsparse.core.moments import NEGLIGIBLE_WEIGHT, RunningMoments, new_moments
from distsparse.core.snapshot import restore_moments
from distsparse.network.collectives import sum_hermitian, sum_in_pieces
from distsparse.network.communicator import distinct_texts, whole_network
from distsparse.network.protocol import Network
from distsparse.solvers.archive import Archive, open_archive
from distsparse.solvers.learner import Learner
from distsparse.solvers.offline import storage
from distsparse.solvers.offline.columns import Choice, Columns, all_named
from distsparse.solvers.offline.rows import CheckedRows, checked_features, checked_rows, names_of
from distsparse.solvers.offline.summing import sum_rows
from distsparse.solvers.sensor_means import SensorMeans

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The weighted mean and covariance of some rows, from which any linear model of their columns can be fitted.

    It is a value: no method changes it. It holds no row, and its size does not grow with the rows. Get one from
    ``from_rows``, ``load`` or ``OnlineLasso.moments``. ``a + b`` and ``sum([a, b, c])`` are the moments of all
    their rows together, and are refused if the columns differ. A column without a name matches any in its place.

    The moments of a model with ``fit_intercept=False`` have no ``mean`` or ``covariance``, and can be fitted only
    without an intercept.

    Attributes
    ----------
    n_samples : int
        The number of rows, whatever their weights.
    weight : float
        The sum of the rows' weights.

    Examples
    --------
    >>> from distsparse import Moments
    >>> north = Moments.from_rows([[1.0], [2.0]], [10.0, 20.0])
    >>> south = Moments.from_rows([[3.0], [6.0]], [30.0, 60.0])
    >>> both = north + south
    >>> both.n_samples, both.mean
    (4, array([ 3., 30.]))
    >>> both.covariance
    array([[  3.5,  35. ],
           [ 35. , 350. ]])
    >>> (north.aged(0.5) + south).weight
    3.0
    """

    # The fields with an underscore are for the rest of this package, and not for its users.
    n_samples: int
    weight: float
    _squared_weight: float  # Σ w²
    # The mean is shift + offset: the nearest double, and what rounding leaves over. With both, the distance between
    # two means keeps its digits whatever the columns' level.
    _shift: Values
    _offset: Values
    _scatter: Values  # Σ w ū uᵀ, where u is a row with its targets, less the mean
    _columns: Columns
    # A model without an intercept does not follow the mean. The shift and the offset are then zero.
    _has_mean: bool = True

    def __post_init__(self) -> None:
        # Knuth's two-sum, which is exact. Without weight there is no mean, and the shift may still be a raw row.
        shift = self._shift + self._offset
        moved = shift - self._shift
        offset = (self._shift - (shift - moved)) + (self._offset - moved)
        for name, values in (("_shift", shift), ("_offset", offset)):
            object.__setattr__(self, name, values if self.weight else np.zeros_like(values))

    @classmethod
    def from_rows(cls, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> "Moments":
        """Return the moments of these rows.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            The features, real or complex. There may be no rows. A data frame gives the columns their names.
            Dates are refused, because their unit varies with their source: convert them to numbers.
        y : array, series or data frame of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array of shape (n_samples,), or None
            Each row's weight, from 0 up. None gives each the weight 1.

        Returns
        -------
        Moments
            Those of the features, and then of the targets.
        """
        features = checked_features(X)
        return of_rows(checked_rows(features, names_of(X, features.shape[1]), y, sample_weight))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Moments":
        """Return the moments in a file.

        Parameters
        ----------
        path : str or path
            A file from ``save``, a saved model, or a checkpoint. A rank's or a sensor's file has its own rows'
            moments, and a tuned model's has those of its longest memory.

        Returns
        -------
        Moments
            The stored moments. A checkpoint's target has a name only while the run's ``run.json`` lies beside it.
        """
        return read(Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the moments to a file, atomically and without pickles.

        Parameters
        ----------
        path : str or path
            The file, which is a NumPy ``.npz`` archive whatever its name.
        """
        storage.write_moments(Path(path), self.__getstate__())

    @property
    def feature_names(self) -> list[str] | None:
        """The features' names, or None if they have none."""
        return all_named(self._columns.features)

    @property
    def target_names(self) -> list[str] | None:
        """The targets' names, or None if they have none."""
        return all_named(self._columns.targets)

    @property
    def mean(self) -> Values:
        """The weighted mean of each feature, and then of each target. It is zero while ``weight`` is."""
        self._check_has_mean()
        return self._shift.copy()

    @property
    def covariance(self) -> Values:
        """The matrix ``Σ w conj(u) uᵀ / Σ w``, where u is a row's features and targets, less their mean."""
        self._check_has_mean()
        return self._scatter / (self.weight or 1.0)

    def aged(self, factor: float) -> "Moments":
        """Return these moments with every row's weight multiplied by a factor.

        Parameters
        ----------
        factor : float
            A number from 0 to 1, such as ``forgetting ** instants``.

        Returns
        -------
        Moments
            New moments, with the same mean and covariance and a smaller ``weight``.
        """
        if isinstance(factor, bool) or not (isinstance(factor, Real) and 0 <= factor <= 1):
            raise InputError(f"factor multiplies the rows' weights, and must be a number from 0 to 1, not {factor!r}")
        return self._scaled(float(factor))

    def select(self, features: Choice = None, targets: Choice = None) -> "Moments":
        """Return the moments of some of the columns. Any column may become a feature or a target.

        Parameters
        ----------
        features : names or numbers, or None
            The new features, in order. Numbers count the present features and then the targets, from 0.
            None keeps the present features, except those that become targets.
        targets : names or numbers, or None
            The new targets, in the same way.

        Returns
        -------
        Moments
            New moments, of the same rows.
        """
        columns, numbers = self._columns.chosen(features, targets)
        shift, offset, scatter = self._shift[numbers], self._offset[numbers], self._scatter[np.ix_(numbers, numbers)]
        return replace(self, _shift=shift, _offset=offset, _scatter=scatter, _columns=columns)

    def allreduce(self, comm: "MPI.Intracomm | None") -> "Moments":
        """Return the sum of all ranks' moments, with the same bits on each rank.

        Parameters
        ----------
        comm : mpi4py communicator, or None for one process
            All its ranks make this call. A rank without rows takes its moments from an X of shape (0, n_features).

        Returns
        -------
        Moments
            Those of all ranks' rows together.
        """
        return summed(self, whole_network(comm))

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of rows, by the pairwise update of Chan, Golub and LeVeque."""
        if not isinstance(other, Moments):
            return NotImplemented
        columns, has_mean = self._columns.matched(other._columns), self._has_mean and other._has_mean
        # The mean moves from that of the heavier side, so the lighter one's rounding is scaled down with it.
        light, heavy = sorted((m if has_mean else about_zero(m) for m in (self, other)), key=lambda m: m.weight)
        weight = light.weight + heavy.weight
        share = light.weight / weight if weight else 0.0
        apart = (light._shift - heavy._shift) + (light._offset - heavy._offset)
        scatter = _outer_square(apart, heavy.weight * share)
        scatter += light._scatter
        scatter += heavy._scatter
        counts = light.n_samples + heavy.n_samples, weight, light._squared_weight + heavy._squared_weight
        return Moments(*counts, heavy._shift, heavy._offset + share * apart, scatter, columns, has_mean)

    def __radd__(self, other: Literal[0]) -> "Moments":
        """Let ``sum`` start from its 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Moments):
            return NotImplemented
        mine, theirs = self.__getstate__(), other.__getstate__()
        return all(np.array_equal(mine[name], theirs[name]) for name in mine)

    def __hash__(self) -> int:
        return hash((self.n_samples, self.weight, self._columns))

    def __repr__(self) -> str:
        features, targets = map(len, self._columns)
        return f"<Moments n_samples={self.n_samples} weight={self.weight:g} features={features} targets={targets}>"

    def __getstate__(self) -> dict[str, Any]:
        counts = self.n_samples, self.weight, self._squared_weight
        features, targets = self._columns
        header = storage.Header(storage.FORMAT, *counts, self._has_mean, list(features), list(targets))
        arrays = self._shift.copy(), self._offset.copy(), storage.triangle_of(self._scatter)
        return {**msgspec.structs.asdict(header), **dict(zip(storage.ARRAYS, arrays, strict=True))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > storage.FORMAT:
            raise NewerFormatError(
                f"these moments have format {state['format']}, and this distsparse reads up to {storage.FORMAT}; "
                "upgrade it"
            )
        vars(self).update(vars(_from_state(state)))

    @property
    def _effective_rows(self) -> float:
        return self.weight / self._squared_weight * self.weight if self.weight else 0.0

    def _scaled(self, factor: float) -> "Moments":
        factor = factor if factor * self.weight >= NEGLIGIBLE_WEIGHT else 0.0
        squared_weight = self._squared_weight * factor * factor
        return replace(
            self, weight=factor * self.weight, _squared_weight=squared_weight, _scatter=factor * self._scatter
        )

    def _check_has_mean(self) -> None:
        if not self._has_mean:
            raise InputError(
                "these moments come from a model without an intercept, which does not keep the columns' means; "
                "they can be fitted only without an intercept (fit_intercept=False)"
            )


# Making moments.


def of_rows(rows: CheckedRows) -> Moments:
    weights = rows.weights
    return Moments(len(weights), float(weights.sum()), float(weights @ weights), *sum_rows(rows), rows.columns)


def of_running(running: RunningMoments, columns: Columns | None = None) -> Moments:
    """Return a copy of the moments that a learner's kernels keep up to date."""
    state, columns = running.state[0], columns or Columns.of(len(running.squares) - 1)
    counts = int(state["rows"]), float(state["scale"] * state["weight"]), float(state["squared_weight"])
    scatter = DenseGram.of(running, state["scale"]).matrix()
    return Moments(*counts, running.last_row, running.offset, scatter, columns, bool(state["centred"]))


def of_learner(learner: Learner, columns: Columns) -> Moments:
    """Return the moments of a learner's own rows. Every kind of learner stores them under the same names."""
    running = new_moments(learner.n_features + 1, learner.dtype, learner.settings.fit_intercept, short_lived=False)
    restore_moments(running, learner.snapshot())
    return of_running(running, columns)


def put_into(moments: Moments, running: RunningMoments) -> None:
    """Replace whatever a learner's kernels hold by these moments."""
    gram, width, scatter = running.gram, len(running.squares), moments._scatter
    np.conjugate(scatter, out=gram.matrix[:, :width])  # this is its transpose, and is read in the memory's order
    gram.column_at[:] = gram.slot_of[:] = np.arange(width)
    gram.used[:] = False
    for name, value in {"waiting": 0, "transposed": 0, "front": 0, "folded": True, "pinned": False}.items():
        gram.state[name] = value
    running.squares[:] = scatter.diagonal().real
    running.last_row[:], running.offset[:] = moments._shift, moments._offset
    state = running.state[0]
    state["rows"], state["weight"], state["squared_weight"] = moments.n_samples, moments.weight, moments._squared_weight
    state["scale"], state["staleness"] = 1.0, 0.0
    state["moves_left"] = 0  # this has the gradient recomputed


def add_into(moments: Moments, running: RunningMoments) -> None:
    """Add these moments to what a learner's kernels hold, as if it had learned their rows."""
    state = running.state[0]
    moments = moments if state["centred"] else about_zero(moments)
    if state["weight"]:
        put_into(moments + of_running(running, moments._columns), running)
    else:  # this saves two passes through the matrix
        put_into(replace(moments, n_samples=moments.n_samples + int(state["rows"])), running)


def read(path: Path, within_sensors: bool = False) -> Moments:
    """Return what ``Moments.load`` does. With ``within_sensors``, return ``centred`` of each sensor's moments, summed.

    Only a fusion centre's checkpoint under --sensor-intercepts can tell several sensors apart.
    """
    if path.is_dir() or path.name == "estimate.json":
        raise InputError(f"{path} is not a file of moments; a run keeps them for each sensor, in checkpoint/*.npz")
    if (state := storage.read_moments(path)) is not None:
        moments = _from_state(state)
    else:
        with open_archive(path) as archive:
            header = archive.header
            columns = Columns.of(header.n_features, header.features, storage.target_of_run(path, header.features))
            return of_archive(archive, columns, within_sensors)
    return centred(moments) if within_sensors else moments


def of_archive(archive: Archive, columns: Columns, within_sensors: bool = False) -> Moments:
    """Return what ``read`` does, for a saved learner that is open."""
    moments = of_learner(archive.learner, columns)
    if archive.header.owner.get("sensor_intercepts"):  # the learner was given each sensor's rows less their mean
        moments = replace(moments, _has_mean=True)
        return moments if within_sensors else _with_sensor_means(moments, archive.arrays)
    return centred(moments) if within_sensors else moments


def _from_state(state: dict[str, Any]) -> Moments:
    columns = Columns(tuple(state["features"]), tuple(state["targets"]))
    scatter = storage.from_triangle(state["triangle"], len(columns.names))
    counts = state["rows"], state["weight"], state["squared_weight"]
    return Moments(*counts, state["shift"], state["offset"], scatter, columns, state["has_mean"])


def _with_sensor_means(within: Moments, saved: Snapshot) -> Moments:
    """Add the scatter between the sensors' means to the scatter within the sensors."""
    means = SensorMeans.restored(saved, len(within._columns.features), within._shift.dtype)
    nothing = np.zeros_like(within._scatter)
    sensors = (
        replace(within, weight=max(float(weight), 0.0), _shift=shift, _offset=offset, _scatter=nothing)
        for shift, offset, weight in zip(means.last_rows, means.offsets, means.weights, strict=True)
    )
    between = functools.reduce(Moments.__add__, sensors)
    return replace(within, _shift=between._shift, _offset=between._offset, _scatter=within._scatter + between._scatter)


# Moving the origin.


def centred(moments: Moments) -> Moments:
    """Return the moments of the same rows less their mean. Sums of these give each part an intercept of its own."""
    moments._check_has_mean()
    zero = np.zeros_like(moments._shift)
    return replace(moments, _shift=zero, _offset=zero)


def about_zero(moments: Moments) -> Moments:
    """Return the moments as a model without an intercept has them, with the scatter taken about zero."""
    if not moments._has_mean:
        return moments
    scatter = moments._scatter + _outer_square(moments._shift, moments.weight)
    return replace(centred(moments), _scatter=scatter, _has_mean=False)


def _outer_square(vector: Values, weight: float) -> Values:
    """Return weight · v̄ vᵀ. Both factors take the weight's root, so that a real result is exactly symmetric."""
    scaled = math.sqrt(weight) * vector
    return np.outer(scaled.conj(), scaled)


# Summing over ranks.


def summed(own: Moments, network: Network) -> Moments:
    """Return the sum of all ranks' moments. If their columns differ, every rank raises."""
    if network.size == 1:
        return own
    own = replace(own, _columns=agreed_columns(own._columns, network))
    totals = np.array([own.n_samples, own.weight, own._squared_weight, own._shift.dtype.kind == "c", not own._has_mean])
    network.sum(totals)
    rows, weight, squared_weight, is_complex, lacks_mean = totals.tolist()
    own = about_zero(own) if lacks_mean else own
    share, dtype = own.weight / weight if weight else 0.0, complex if is_complex else float

    # The first sum gives a shift near the pooled mean, and the second the mean's distance from it.
    shift = (share * own._shift).astype(dtype)
    sum_in_pieces(network, shift.view(float))
    apart = (own._shift - shift) + own._offset
    offset = share * apart
    sum_in_pieces(network, offset.view(float))
    scatter = _outer_square(apart - offset, own.weight)
    scatter += own._scatter
    sum_hermitian(network, scatter)
    return Moments(int(rows), weight, squared_weight, shift, offset, scatter, own._columns, not lacks_mean)


def agreed_columns(own: Columns | None, network: Network) -> Columns:
    """Return the columns that all ranks have, with the names that any rank knows. A rank may know nothing of them."""
    if network.size == 1 and own is not None:
        return own
    # Columns without any name travel as their count, since there may be millions.
    own_text = (
        None if own is None else json.dumps([len(names) if names == (None,) * len(names) else names for names in own])
    )
    agreed = None
    for rank, text in distinct_texts(network, own_text):
        columns = Columns(*((None,) * names if isinstance(names, int) else tuple(names) for names in json.loads(text)))
        try:
            agreed = columns if agreed is None else agreed.matched(columns)
        except InputError as error:
            raise InputError(f"on rank {rank} and those before it: {error}") from None
    if agreed is None:
        raise InputError("no rank has any rows")
    return agreed
