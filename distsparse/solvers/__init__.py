"""The algorithms. They see the network only as "sum this" and "swap with my neighbours"."""
