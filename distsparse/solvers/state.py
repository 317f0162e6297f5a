"""The engine's state: that of each instant in a block, and what they share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals
from distsparse.core import aggregation
from distsparse.core.moments import RunningMoments, new_moments
from distsparse.core.problem import Problem, new_problem
from distsparse.jit.kernels import Record, aligned_zeros, record
from distsparse.settings import Settings
from distsparse.solvers import curvature, parallel, stopping

POOL, POOLED, JUDGE, PROPOSE, MULTIPLY, STEP, FINISHED = range(7)  # an instant's stages: see instant.py
PARALLEL, COORDINATE, OUTSIDE, NO_SWEEPS = range(4)  # who proposes the next estimate


class Instant(NamedTuple):
    """All that it takes to solve one instant."""

    moments: RunningMoments
    problem: Problem
    aggregation: aggregation.Aggregation
    sweep: parallel.Sweep
    progress: Record
    state: Record


class Engine(NamedTuple):
    # The first is the sensor's own state, which lasts. The others look ahead, and are used within one block only.
    instants: tuple[Instant, ...]
    curvature: curvature.Curvature
    # Two rows, used in turn: an instant reads its part of the last sum while those before it write the next.
    messages: Reals
    state: Record

    @property
    def moments(self) -> RunningMoments:
        return self.instants[0].moments

    @property
    def problem(self) -> Problem:
        return self.instants[0].problem

    @property
    def progress(self) -> Record:
        return self.instants[0].progress


def new_engine(n_features: int, dtype: DTypeLike, settings: Settings, alone: bool) -> Engine:
    width, centred = n_features + 1, settings.fit_intercept
    first = Instant(
        moments=new_moments(width, dtype, centred, short_lived=settings.forgetting == 0),
        problem=new_problem(width, dtype),
        aggregation=aggregation.new_aggregation(width, dtype, centred, alone),
        sweep=parallel.new_sweep(width, dtype),
        progress=stopping.new_progress(),
        state=record(
            stage=np.int64,
            number=np.int64,  # counted from 1
            start=np.int64,  # of its part of the message
            recentred=np.bool_,  # phase 1 has been repeated about the new mean
            verified=np.bool_,  # the gap is from a fresh gradient, at an exact support
            may_widen=np.bool_,  # the response may be nonzero outside the active columns
            screened=np.bool_,  # the last product was
        ),
    )
    state = record(
        # Set for each call.
        forgetting=float,
        method=np.int64,
        leader=np.bool_,  # the one sensor that computes the penalty's level
        return_for_sums=np.bool_,
        ages=np.bool_,  # false when the last instant is solved again, as in polishing
        exact=np.bool_,  # end on an exact support and a gradient free of drift
        longest_block=np.int64,
        at_least=np.int64,  # instants of the batch to learn; the block that reaches that number is the last
        # The block under way.
        position=np.int64,  # of its first instant in the batch
        size=np.int64,  # its instants; 0 between blocks
        was_cut=np.bool_,
        turn=np.int64,  # the instant that moves next
        outgoing=np.int64,  # the row of ``messages`` that is being written
        incoming=np.int64,  # the row that was summed last
        length=np.int64,  # of the message so far
        sharing=np.bool_,  # the curvature is being summed
        has_shared=np.bool_,  # in this block
        sharer=np.int64,  # the instant whose Gram matrix is summed
        share_start=np.int64,  # of the triangle's rows in the message
        # What lasts.
        instants=np.int64,  # the number of the last one
        taken=np.int64,
        sweeps=np.int64,
        stagnations=np.int64,
        block_size=np.int64,  # for the next block
        next_adaptation=np.int64,  # the instant at which the adaptive penalty needs fresh evidence
        objective=float,
        explained=float,
        intercept=complex,
    )
    state["block_size"] = 1
    shared = curvature.new_curvature(n_features, dtype, settings.share_curvature, alone)
    return Engine((first,), shared, new_messages(first.problem, shared, instants=1), state)


def new_messages(problem: Problem, shared: curvature.Curvature, instants: int) -> Reals:
    length = instants * aggregation.longest_message(len(problem.coef), problem.coef.dtype) + int(
        shared.state["room"][0]
    )
    return aligned_zeros((min(instants, 2), length), float)  # one instant has read all before it writes
