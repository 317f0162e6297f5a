"""The experiments by name. Importing this is cheap, so that the command line can list them."""

import importlib
from pathlib import Path

from distsparse.errors import InputError

NAMES = ("convergence", "accuracy", "weights", "drift", "arx", "indoor", "stream", "spice", "radar")


def reproduce(name: str, out: Path, full: bool, seed: int) -> None:
    """Run an experiment, draw its figures into ``out``, and print the paper's claims beside what was measured."""
    if name not in NAMES:
        raise InputError(f"there is no experiment {name!r}; choose one of {', '.join(NAMES)}")
    if seed < 0:
        raise InputError(f"seed must be a whole number from 0 up, not {seed}")
    try:
        out.mkdir(parents=True, exist_ok=True)  # now, and not after a long run
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}; choose another") from error

    import numpy as np
    from threadpoolctl import threadpool_limits

    from distsparse.experiments import display, figures

    # Each experiment has a Size, the two sizes QUICK and FULL, and run(size, random, progress) -> Outcome.
    experiment = importlib.import_module(f"distsparse.experiments.{name}")
    with threadpool_limits(1):
        outcome = experiment.run(
            experiment.FULL if full else experiment.QUICK, np.random.default_rng(seed), display.progress
        )
    paths = [figures.save(figure, out / f"{stem}.png") for stem, figure in outcome.figures.items()]
    display.show(name, outcome, paths)
