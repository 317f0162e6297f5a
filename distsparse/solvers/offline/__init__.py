"""Lassos of rows or moments that no longer change: the public ``Moments``, paths of penalties, and cross-validation.

The package has four parts:

- ``Moments`` is in moments.py. It is made by rows.py and summing.py, named by columns.py and saved by storage.py.
- path.py solves the lassos of one set of moments, by newton_path.py for real data and engine_path.py for complex.
- fitting.py makes a model from the moments of all columns, with folds.py to choose alpha and refitting.py to refit.
- row_fitting.py makes the same model from the rows, without the whole Gram matrix. It gives path.py only the moments of
  a few columns (working_set.py), and checks the others by passes through the rows (centring.py, whole_problem.py).
  costs.py decides whether that is the faster way.

Nothing here imports scikit-learn, so the commands and the sensors may use it.
"""
