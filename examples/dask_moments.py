"""A cross-validated lasso of rows that are never in one place, with Dask instead of MPI.

    python examples/dask_moments.py

Each task turns one part of the rows into its ``Moments``, so only those travel between Dask's workers. Here the parts
are generated. For your own data, let ``read_part`` read a file, or take the parts from a Dask frame's ``to_delayed()``.
"""

import argparse

import dask
import numpy as np

from distsparse import Moments, PooledLasso
from distsparse.base.arrays import Reals

FOLDS, PARTS_A_FOLD, ROWS_A_PART, COLUMNS = 5, 8, 5000, 50


def read_part(number: int) -> tuple[Reals, Reals]:
    """Return rows of y = 2 x3 − x17 + 0.5 x40 + 10, with noise."""
    random = np.random.default_rng(number)
    X = random.normal(size=(ROWS_A_PART, COLUMNS))
    return X, X[:, [3, 17, 40]] @ [2, -1, 0.5] + 10 + random.normal(size=ROWS_A_PART)


def moments_of_part(number: int) -> Moments:
    return Moments.from_rows(*read_part(number))


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    parts = [dask.delayed(moments_of_part)(number) for number in range(FOLDS * PARTS_A_FOLD)]
    # A fold is made of consecutive parts, because neighbouring rows of measured data are correlated.
    sums = [dask.delayed(sum)(parts[start : start + PARTS_A_FOLD]) for start in range(0, len(parts), PARTS_A_FOLD)]
    folds = dask.compute(*sums)

    model = PooledLasso(refit="prune").fit_moments(folds)
    print(f"From {sum(folds).n_samples:,} rows, with alpha {model.alpha_:.2g}:")
    for column in np.flatnonzero(model.coef_):
        print(f"  x{column:<9}{model.coef_[column]:7.3f}")
    print(f"  intercept {model.intercept_:7.3f}")


if __name__ == "__main__":
    main()
