"""Lassos of moments that no longer change: the public ``Moments``, paths of penalties, and cross-validation.

fitting.py fits from the moments of all columns. row_fitting.py fits from the rows, by the moments of a working set.

Nothing here imports scikit-learn, so the commands and the sensors may use it.
"""
