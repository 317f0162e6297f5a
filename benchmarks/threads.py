"""What a second BLAS thread gains in one process."""

from benchmarks.common import ALPHA, Stream, Tracker, fastest, heading, row, timed


def study():
    heading("K", "one thread", "`threads=2`", "gain")
    for size in (500, 2000, 4000):
        stream = Stream(size)
        trackers = [Tracker(stream, alpha=ALPHA, fit_intercept=False, max_sweeps=1, threads=count) for count in (1, 2)]
        one, two = fastest(trackers, repeats=3)
        print(row(f"{size:,}", timed(one), timed(two), f"{one / two:.2f}x"), flush=True)
