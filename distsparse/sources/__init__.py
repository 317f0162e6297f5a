"""Rows from files, and simulated scenarios."""
