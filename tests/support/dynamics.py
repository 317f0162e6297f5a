"""Noisy measurements of differential equations, as libraries of polynomial terms whose true terms are known."""

import itertools

import numpy as np
from scipy.signal import savgol_filter

# For each system: its equations as {term: coefficient}, where a term lists the variables that it multiplies;
# the time step; and the centre and deviation of its random starts.
SYSTEMS = {
    "Lorenz": (
        [{(0,): -10, (1,): 10}, {(0,): 28, (1,): -1, (0, 2): -1}, {(2,): -8 / 3, (0, 1): 1}],
        0.004,
        ([0, 0, 25], 8),
    ),
    "Rössler": ([{(1,): -1, (2,): -1}, {(0,): 1, (1,): 0.2}, {(): 0.2, (2,): -5.7, (0, 2): 1}], 0.01, ([0, 0, 3], 2)),
    "Van der Pol": ([{(1,): 1}, {(0,): -1, (1,): 2, (0, 0, 1): -2}], 0.01, ([0, 0], 1.5)),
    "Duffing": ([{(1,): 1}, {(0,): 1, (1,): -0.2, (0, 0, 0): -1}], 0.01, ([0, 0], 1.5)),
    "Lotka-Volterra": ([{(0,): 1, (0, 1): -0.5}, {(1,): -1.5, (0, 1): 0.5}], 0.01, ([3, 2], 0.6)),
    "Lorenz-96": (
        [
            {
                (): 8,
                (k,): -1,
                tuple(sorted([(k + 1) % 8, (k - 1) % 8])): 1,
                tuple(sorted([(k - 2) % 8, (k - 1) % 8])): -1,
            }
            for k in range(8)
        ],
        0.005,
        ([2] * 8, 3),
    ),
}


def trajectories(system, seed, count=4, steps=2500):
    """By the classical Runge-Kutta method, with the axes step, variable and trajectory."""
    equations, step, (centre, deviation) = SYSTEMS[system]
    terms = sorted({term for equation in equations for term in equation})
    powers = np.array([np.bincount(np.array(term, int), minlength=len(equations)) for term in terms])[:, :, None]
    factors = np.array([[equation.get(term, 0) for term in terms] for equation in equations])

    def slope(state):
        return factors @ (state**powers).prod(axis=1)

    states = [np.random.default_rng(seed).normal(centre, deviation, (count, len(equations))).T]
    while len(states) < steps:
        a = slope(now := states[-1])
        b = slope(now + step / 2 * a)
        c = slope(now + step / 2 * b)
        states.append(now + step / 6 * (a + 2 * b + 2 * c + slope(now + step * c)))
    return np.array(states)


def measured(system, states, degree, noise, seed):
    """The library, the derivatives, and whether each equation has each term. ``noise`` is a share of a deviation."""
    equations, step, _ = SYSTEMS[system]
    deviations = states.std(axis=(0, 2), keepdims=True)
    noisy = states + noise * deviations * np.random.default_rng([seed, 1]).normal(size=states.shape)
    smooth, derivatives = (
        savgol_filter(noisy, 11, 4, order, step, axis=0).transpose(2, 0, 1).reshape(-1, len(equations))
        for order in (0, 1)
    )
    variables = range(len(equations))
    terms = [term for size in range(degree) for term in itertools.combinations_with_replacement(variables, size + 1)]
    library = np.column_stack([smooth[:, term].prod(axis=1) for term in terms])
    return library, derivatives, np.array([[term in equation for term in terms] for equation in equations])
