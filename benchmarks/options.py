"""What options cost a sweep, beside the plain `track`."""

import warnings

from benchmarks.common import ALPHA, SIZES, Line, Tracker, fastest, stream_of, warm

PLAIN = {"alpha": ALPHA, "fit_intercept": False, "max_sweeps": 1}


def lines():
    warnings.filterwarnings("ignore", message='alpha "auto"')
    for size in SIZES:
        stream = stream_of(size)
        variants = {
            "defaults": (Tracker(stream, alpha="auto"), 3),
            "forgetting": (Tracker(stream, **PLAIN, forgetting=1 - 1 / (4 * size)), 3),
            "OL-SPICE": (Tracker(stream, **{**PLAIN, "alpha": "spice"}, solver="coordinate"), 3),
            "complex": (Tracker(stream_of(size, complex_=True)), 5),
        }
        trackers = [Tracker(stream), *(tracker for tracker, _ in variants.values())]
        plain, *others = fastest([warm(tracker) for tracker in trackers], repeats=5)
        for (name, (_, target)), seconds in zip(variants.items(), others, strict=True):
            yield Line.within(f"a sweep with {name}, K = {size:,}", seconds, "plain", plain, target)
