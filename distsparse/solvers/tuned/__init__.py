"""The learner behind ``TunedLasso`` and --tune: several memories, their mixture, outliers and intervals.

In this package a *memory* is one forgetting factor with its moments and models, as in the parameter ``memories``.
"""
