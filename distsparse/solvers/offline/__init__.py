"""Lassos of moments that no longer change: the public ``Moments``, paths of penalties, and cross-validation.

Nothing here imports scikit-learn, so the commands and the sensors may use it.
"""
