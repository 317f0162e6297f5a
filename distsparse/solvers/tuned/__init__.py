"""The learner behind ``TunedLasso`` and --tune: several memories, their mixture, outliers and intervals."""
