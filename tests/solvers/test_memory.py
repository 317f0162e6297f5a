"""The memory guard against measured peaks. tracemalloc sees NumPy's arrays, and so LAPACK's work space too."""

import tracemalloc

import numpy as np
import pytest
from reference import sparse_data
from together import together

from distsparse import RecursiveDecoder
from distsparse.base.batch import Batch
from distsparse.network.protocol import Alone
from distsparse.nodes.config import RunConfig
from distsparse.nodes.learning.model import Model
from distsparse.sensing import decoder
from distsparse.settings import Settings
from distsparse.solvers import memory
from distsparse.solvers.factory import new_learner
from distsparse.solvers.learner import Blocks
from distsparse.sources.columns import ColumnSelection, Design
from distsparse.sources.formats.options import TextFormat

COLUMNS = 600


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def new_model(settings, columns, regret, on_this_host=1):
    config = RunConfig(settings, ColumnSelection(), TextFormat(), 1, 1.0, None, True, False, regret, None, 30.0, 10.0)
    return Model(config, Design("y", tuple(map(str, range(columns)))), on_this_host=on_this_host)


def learn_save_and_restore(settings, X, y, regret, path):
    """With fewer rows than columns and then with more, since those take different routes."""
    model, columns = new_model(settings, X.shape[1], regret), X.shape[1]
    if np.iscomplexobj(X):
        model.make_complex()
    model.learn(model.new_round(Batch(X, y, np.array([0, 10, columns // 3, columns // 2, len(y)]))), Alone(), Blocks(1))
    model.save(path, {})
    del model
    # The new model's pages are never written, so they cost no memory. tracemalloc would count them all the same.
    model = new_model(settings, columns, regret)
    model.learner = model.regret = None
    model.restore(path)


@pytest.mark.parametrize(
    ("options", "matrices"),
    [
        ({}, 2),
        ({"share_curvature": False}, 1),
        ({"solver": "coordinate"}, 2),
        ({"solver": "ist"}, 3),
        ({"solver": "douglas-rachford"}, 3),
        ({"solver": "newton"}, 4),
        ({"solver": "dista"}, 2),
        ({"adaptive": True}, 3),
        ({"adaptive": True, "solver": "newton"}, 5),
        ({"regret": True}, 4),
        ({"regret": True, "solver": "dista"}, 4),
        ({"complex": True, "solver": "douglas-rachford"}, 3),
        ({"complex": True, "adaptive": True}, 3),
        ({"forgetting": 0.0}, 3.5),
        ({"forgetting": 0.0, "solver": "douglas-rachford"}, 4.5),
        ({"forgetting": 0.0, "solver": "dista"}, 3.5),
    ],
    ids=str,
)
def test_the_guard_covers_the_peak_and_little_more(tmp_path, options, matrices):
    """``matrices`` is how many of K × K are needed. At this K, vectors and buffers add up to 30% to that."""
    options = dict(options)
    regret, complex_ = options.pop("regret", False), options.pop("complex", False)
    settings = Settings(3.0, max_sweeps=2, **options)
    learn_save_and_restore(settings, *sparse_data(300, 210, complex_=complex_), regret, tmp_path / "imports")
    X, y = sparse_data(2 * COLUMNS, COLUMNS, complex_=complex_)
    peak = peak_of(lambda: learn_save_and_restore(settings, X, y, regret, tmp_path / "model"))
    assert peak <= max(1.3 * matrices, matrices + 0.5) * X.itemsize * COLUMNS**2
    assert peak <= memory.peak_bytes(settings, COLUMNS, X.itemsize, regret) <= 1.35 * peak


def test_the_guard_covers_a_sensors_blocks():
    X, y = sparse_data(400, COLUMNS)

    def learn(network):
        learner = new_learner(Settings(3.0), COLUMNS, float, alone=False)
        batch = Batch(X, y, np.arange(len(y) + 1))
        learner.learn(batch, network, blocks=Blocks(learner.longest_block(1)))
        return learner  # so that both sensors' memory is held at once

    together(2, learn)
    peak = peak_of(lambda: together(2, learn)) / 2
    alone, in_blocks = (memory.peak_bytes(Settings(3.0), COLUMNS, 8, alone=alone) for alone in (True, False))
    assert alone < peak <= in_blocks <= 1.35 * peak


def test_the_guard_covers_the_decoders_peak():
    A = np.random.default_rng(0).normal(size=(240, COLUMNS))

    def decode():
        RecursiveDecoder(A, 1.0).update(A[:, :20].sum(axis=1))

    decode()
    peak = peak_of(decode)
    assert peak <= decoder.peak_bytes(*A.shape) <= 1.35 * peak


def test_regret_and_other_sensors_on_the_host_are_counted(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 3 * 8 * 3000**2)
    assert new_model(Settings(), 3000, regret=False).instants == 0
    with pytest.raises(ValueError, match="leave out --regret"):
        new_model(Settings(), 3000, regret=True)
    with pytest.raises(ValueError, match=r"this host's 2 sensors.*turn share_curvature off"):
        new_model(Settings(), 3000, regret=False, on_this_host=2)
    with pytest.raises(ValueError, match="3,000 columns need"):
        new_model(Settings(), 3000, regret=False).make_complex()
