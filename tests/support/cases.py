"""Cases of a test that launch/test leaves to .ci/run, because they repeat what its other cases show."""

import pytest


def slow_case(*values, id=None):
    return pytest.param(*values, id=id, marks=pytest.mark.slow)


def on_each_launcher(names, cases, ids=None):
    """Parametrize a test as pytest does, and run each case with both values of the fixture ``launcher``.

    The cases take turns in which of the two is slow, so the quick tests still have every case and both transports.
    """
    rows = [(case,) for case in cases] if isinstance(names, str) else cases
    names = [names] if isinstance(names, str) else names
    labels = ids or ["-".join(map(str, row)) for row in rows]
    both = [
        (slow_case if (k + turn) % 2 else pytest.param)(launcher, *row, id=f"{launcher}-{label}")
        for k, (row, label) in enumerate(zip(rows, labels, strict=True))
        for turn, launcher in enumerate(("zmq", "mpich"))
    ]
    return pytest.mark.parametrize(("launcher", *names), both, indirect=["launcher"])
