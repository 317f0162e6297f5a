"""Moments, penalties and the certificate, as compiled kernels. They know of no process and no data file."""
