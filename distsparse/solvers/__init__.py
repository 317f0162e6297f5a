"""The algorithms. They see the network only as "sum this"."""
