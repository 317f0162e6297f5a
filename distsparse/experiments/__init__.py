"""The papers' experiments, in a package for each paper. ``catalog`` lists and runs them."""
