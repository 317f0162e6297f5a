"""Moments, penalties and the certificate, as compiled kernels. Knows no process and no data file."""
