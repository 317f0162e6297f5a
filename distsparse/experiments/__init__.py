"""The papers' experiments, one a file. ``catalog`` is the way in."""
