"""Recursive compressed sensing: one sparse stream, measured and decoded through a sliding window."""
