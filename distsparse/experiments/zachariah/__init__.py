"""The experiments of Zachariah and Stoica, on OL-SPICE."""
