"""The learner behind ``TunedLasso`` and --tune: several memories, their mixture, outliers and intervals.

In this package a *memory* is one forgetting factor with its moments and models, as in the parameter ``memories``.

tuner.py has the compiled loop. It predicts each row by the mixture of all models, judges the residual (residuals.py),
and adds the row to each memory (memory.py). When an instant ends it weighs the models again (mixture.py), and solves
the memories that are due (solving.py). past.py and overlap.py matter only with a horizon above 1.

learner.py drives that loop, with calibration.py for the rows that no earlier model can judge.
"""
