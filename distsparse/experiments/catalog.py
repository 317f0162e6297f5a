"""The experiments by name. Importing this is cheap, so that the command line can list them."""

import importlib
from pathlib import Path

from distsparse.base.errors import InputError

_BY_PAPER = {
    "yang": ("convergence", "accuracy", "weights", "drift", "consistency"),
    "fosson": ("arx", "indoor", "contraction"),
    "sopasakis": ("stream",),
    "zachariah": ("spice", "radar"),
}
# Each module has the two sizes QUICK and FULL, and run(size, random, progress) -> Outcome.
MODULES = {name: f"distsparse.experiments.{paper}.{name}" for paper, names in _BY_PAPER.items() for name in names}


def reproduce(name: str, out: Path, full: bool, seed: int) -> None:
    """Run an experiment, draw its figures into ``out``, and print the paper's claims beside what was measured."""
    try:
        out.mkdir(parents=True, exist_ok=True)  # first, so that a bad folder does not waste a long run
    except OSError as error:
        raise InputError(f"cannot make the folder {out}: {error.strerror}; choose another") from error

    import numpy as np
    from threadpoolctl import threadpool_limits

    from distsparse.experiments import display, figures

    experiment = importlib.import_module(MODULES[name])
    with threadpool_limits(1):
        outcome = experiment.run(
            experiment.FULL if full else experiment.QUICK, np.random.default_rng(seed), display.progress
        )
    paths = [figures.save(figure, out / f"{stem}.png") for stem, figure in outcome.figures.items()]
    display.show(name, outcome, paths)
