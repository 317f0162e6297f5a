"""Simulated sensors whose true coefficients are known."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distsparse.base.arrays import Indices, Reals
from distsparse.base.errors import InputError
from distsparse.network.topology import grid_width

_NOISE_VARIANCE = 0.2
_SIGNAL_TO_NOISE = 10 ** (25 / 20)  # Fosson's 25 dB, as a ratio of amplitudes
ARX_ROWS, ARX_LAGS = 12, 10  # rows in an instant over all sensors, and lags of each of the two signals
ROOM = 25  # the side of the square room in metres; it is divided into cells of one square metre


@dataclass(frozen=True)
class Simulation:
    """All of a scenario's data. An instant is one step of a run, in which each sensor adds its next rows."""

    names: list[str]
    features: Reals  # [sensor, instant, row, column]
    targets: Reals  # [sensor, instant, row]
    truth: Reals  # [instant, column]; a single row if it never changes
    flags: str  # the flags of ``distsparse run`` that suit the scenario
    positions: Reals | None = None
    radius: float | None = None  # sensors within this distance of each other are linked


def fixed(random: np.random.Generator, sensors: int = 4, instants: int = 2000, columns: int = 40) -> Simulation:
    """Simulate Gaussian rows, with fixed coefficients of which a tenth are nonzero."""
    return _gaussian(random, sensors, instants, _sparse(random, columns)[None], flags="")


def drift(random: np.random.Generator, sensors: int = 4, instants: int = 2000, columns: int = 40) -> Simulation:
    """Simulate Gaussian rows, with a tenth of the coefficients AR(1) processes of factor 0.99, and the rest zero."""
    truth = np.empty((instants, columns))
    truth[0] = _sparse(random, columns)
    for instant in range(1, instants):
        shock = math.sqrt(1 - 0.99**2) * random.normal(size=columns)
        truth[instant] = 0.99 * truth[instant - 1] + shock * (truth[0] != 0)
    return _gaussian(random, sensors, instants, truth, flags="--alpha 0.05 --forgetting 0.9")


def arx(random: np.random.Generator, sensors: int = 4, instants: int = 83, smooth: bool = False) -> Simulation:
    """Simulate Fosson's y_t = a y_t−1 + b u_t−1, seen through ten lags of each. a and b jump, or change smoothly.

    The sensors share out each instant's rows: twelve, or the next number that divides evenly.
    """
    rows = sensors * math.ceil(ARX_ROWS / sensors)
    times = np.arange(1, instants * rows + 1)
    if smooth:
        feedback, gain = 0.8 * (1 + 1 / np.sqrt(times)), 0.9 + 0.1 * np.sin(2 * np.log(times))
    else:
        progress = times / len(times)
        feedback = np.where(progress < 0.5, -0.9, 0.9)
        gain = np.select([progress < 0.2, progress < 0.4, progress < 0.7], [0.7, -0.8, 0.8], -0.7)
    inputs = np.resize(random.normal(size=rows), ARX_LAGS + len(times))  # periodic
    outputs = np.zeros(len(inputs))
    for t, shock in enumerate(random.normal(size=len(times)) / _SIGNAL_TO_NOISE):
        outputs[ARX_LAGS + t] = feedback[t] * outputs[ARX_LAGS + t - 1] + gain[t] * inputs[ARX_LAGS + t - 1] + shock

    past = np.hstack([sliding_window_view(series[:-1], ARX_LAGS)[:, ::-1] for series in (outputs, inputs)])
    truth = np.zeros((instants, 2 * ARX_LAGS))
    truth[:, 0], truth[:, ARX_LAGS] = feedback[rows - 1 :: rows], gain[rows - 1 :: rows]
    return Simulation(
        names=[f"{series}[{-lag}]" for series in "yu" for lag in range(1, ARX_LAGS + 1)],
        features=past.reshape(instants, sensors, -1, 2 * ARX_LAGS).swapaxes(0, 1),
        targets=outputs[ARX_LAGS:].reshape(instants, sensors, -1).swapaxes(0, 1),
        truth=truth,
        # In this experiment Fosson's λ is added to the mean of the squared residuals, so it equals our alpha.
        flags="--alpha 0.01 --l2 1e-6 --forgetting 0 --no-intercept",
    )


def indoor(random: np.random.Generator, sensors: int = 36, instants: int = 105) -> Simulation:
    """Simulate Fosson's target as it walks through a room of cells.

    Each sensor of a grid measures its signal 4 times an instant.
    """
    if 4 * sensors > ROOM**2:
        raise InputError(f"indoor has {ROOM**2} cells, so it takes at most {ROOM**2 // 4} sensors, not {sensors}")
    width = grid_width(sensors)
    positions = (np.column_stack(np.divmod(np.arange(sensors), width)) + 0.5) * ROOM / width
    cells = np.column_stack(np.divmod(np.arange(ROOM**2), ROOM))
    metres = np.maximum(np.linalg.norm(positions[:, None] - (cells + 0.5), axis=2), 0.1)
    loss = np.where(metres <= 8, 40.2 + 20 * np.log10(metres), 58.5 + 33 * np.log10(metres / 8))  # IEEE 802.15.4
    # In the training phase, each sensor measures 4 times with the target in each cell.
    trained = -np.repeat(loss, 4, axis=0)
    trained += random.normal(size=trained.shape) * np.abs(trained) / _SIGNAL_TO_NOISE
    dictionary = np.linalg.svd(trained, full_matrices=False)[2]  # orthonormal rows that span the same space

    visited = _walk(random, instants) @ np.array([ROOM, 1])  # from row and column to the cell's index
    signal = dictionary[:, visited].T
    signal += random.normal(size=signal.shape) * signal.std(axis=1, keepdims=True) / _SIGNAL_TO_NOISE
    return Simulation(
        names=[f"cell-{row}-{column}" for row, column in cells],
        features=np.broadcast_to(dictionary.reshape(sensors, 1, 4, -1), (sensors, instants, 4, ROOM**2)),
        targets=signal.reshape(instants, sensors, 4).swapaxes(0, 1),
        truth=(visited[:, None] == np.arange(ROOM**2)).astype(float),
        flags="--solver dista --alpha 2.5e-5 --l2 2.5e-7 --forgetting 0 --no-intercept --max-sweeps 500",
        positions=positions,
        radius=round(1.08 * ROOM / width, 2),
    )


SCENARIOS: dict[str, Callable[..., Simulation]] = {"fixed": fixed, "drift": drift, "arx": arx, "indoor": indoor}


def _sparse(random: np.random.Generator, columns: int) -> Reals:
    """Draw coefficients of which a tenth are nonzero, with random signs and sizes from 0.5 to 2."""
    count = max(columns // 10, 1)
    truth = np.zeros(columns)
    truth[random.choice(columns, count, replace=False)] = random.choice([-1, 1], count) * random.uniform(0.5, 2, count)
    return truth


def _gaussian(random: np.random.Generator, sensors: int, instants: int, truth: Reals, flags: str) -> Simulation:
    features = random.normal(size=(sensors, instants, 1, truth.shape[1]))
    noise = math.sqrt(_NOISE_VARIANCE) * random.normal(size=features.shape[:-1])
    names = [f"x{k + 1}" for k in range(truth.shape[1])]
    return Simulation(names, features, (features * truth[:, None]).sum(axis=-1) + noise, truth, flags)


def _walk(random: np.random.Generator, steps: int) -> Indices:
    """Return the row and column at each step of a walk between random cells, with a pause now and then."""
    here, goal = random.integers(ROOM, size=(2, 2))
    path = []
    for _ in range(steps):
        path.append(here)
        if (here == goal).all():
            goal = random.integers(ROOM, size=2)
        elif random.random() > 0.2:
            here = here + np.sign(goal - here)
    return np.array(path)
