"""Finding the 40 equations of Lorenz-96 from its trajectories, on any number of MPI ranks.

    mpiexec -n 4 python examples/lorenz96.py

The system is x_k' = (x_(k+1) − x_(k−2)) x_(k−1) − x_k + 8. Each rank simulates its own trajectories, and builds a
library of all 860 terms up to degree 2. The rows stay on their ranks, and all 40 equations share one Gram matrix.
"""

import argparse
from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np

from distsparse import PooledLasso
from distsparse.base.arrays import Reals

VARIABLES, TRAJECTORIES, SAMPLES, STEP = 40, 20, 500, 0.01
TERMS = [term for degree in (1, 2) for term in combinations_with_replacement(range(VARIABLES), degree)]


def slope(x: Reals) -> Reals:
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def measure(seeds: Iterable[int]) -> tuple[Reals, Reals]:
    """Simulate a trajectory for each seed. Return the library's rows, and the derivatives by finite differences."""
    states = [np.reshape([np.random.default_rng(seed).normal(2, 3, VARIABLES) for seed in seeds], (-1, VARIABLES))]
    while len(states) < SAMPLES + 4:  # the classical Runge-Kutta method
        a = slope(now := states[-1])
        b = slope(now + STEP / 2 * a)
        c = slope(now + STEP / 2 * b)
        states.append(now + STEP / 6 * (a + 2 * b + 2 * c + slope(now + STEP * c)))
    x = np.stack(states, axis=1)
    derivatives = (x[:, :-4] - 8 * x[:, 1:-3] + 8 * x[:, 3:-1] - x[:, 4:]) / (12 * STEP)
    rows = x[:, 2:-2].reshape(-1, VARIABLES)
    return np.column_stack([rows[:, term].prod(axis=1) for term in TERMS]), derivatives.reshape(-1, VARIABLES)


def exact_equations(coef: Reals) -> int:
    """Count the equations that have their three true terms and no other."""
    count = 0
    for k, row in enumerate(coef):
        before, two_before, after = (k - 1) % VARIABLES, (k - 2) % VARIABLES, (k + 1) % VARIABLES
        true_terms = {(k,), tuple(sorted((before, after))), tuple(sorted((two_before, before)))}
        count += {TERMS[column] for column in np.flatnonzero(row)} == true_terms
    return count


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    library, derivatives = measure(np.array_split(np.arange(TRAJECTORIES), comm.size)[comm.rank])
    model = PooledLasso("auto", refit="stepwise", comm=comm).fit(library, derivatives)
    if comm.rank == 0:
        for k, coef in enumerate(model.coef_[:3]):
            terms = (f"{coef[column]:+.3f} {' '.join(f'x{i}' for i in TERMS[column])}" for column in coef.nonzero()[0])
            print(f"x{k}' = {model.intercept_[k]:.3f}", *terms)
        print(f"{exact_equations(model.coef_)} of {VARIABLES} equations have exactly their true terms")


if __name__ == "__main__":
    main()
