"""The engine's state: that of each instant in a block, and what they share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from distsparse.base.arrays import Reals
from distsparse.core import aggregation
from distsparse.core.moments import RunningMoments, new_moments
from distsparse.core.problem import Problem, new_problem
from distsparse.jit.kernels import Scalars, aligned_zeros, new_scalars
from distsparse.settings import Settings
from distsparse.solvers import curvature, parallel, stopping

POOL, POOLED, JUDGE, PROPOSE, MULTIPLY, STEP, FINISHED = range(7)  # an instant's stages: see instant.py
PARALLEL, COORDINATE, OUTSIDE, NO_SWEEPS = range(4)  # who proposes the next estimate


class Instant(NamedTuple):
    """The state that solving one instant needs."""

    moments: RunningMoments
    problem: Problem
    aggregation: aggregation.Aggregation
    sweep: parallel.Sweep
    progress: Scalars
    state: Scalars


class Engine(NamedTuple):
    # The first is the sensor's own state, which lasts. The others look ahead, and are used within one block only.
    instants: tuple[Instant, ...]
    curvature: curvature.Curvature
    # Its two rows are used in turn: an instant reads its part of the last sum while those before it write the next.
    messages: Reals
    state: Scalars

    @property
    def moments(self) -> RunningMoments:
        return self.instants[0].moments

    @property
    def problem(self) -> Problem:
        return self.instants[0].problem

    @property
    def progress(self) -> Scalars:
        return self.instants[0].progress


def new_engine(n_features: int, dtype: DTypeLike, settings: Settings, alone: bool) -> Engine:
    width = n_features + 1
    centred = settings.fit_intercept
    first = Instant(
        moments=new_moments(width, dtype, centred, short_lived=settings.forgetting == 0),
        problem=new_problem(width, dtype),
        aggregation=aggregation.new_aggregation(width, dtype, centred, alone),
        sweep=parallel.new_sweep(width, dtype),
        progress=stopping.new_progress(),
        state=new_scalars(
            stage=np.int64,
            number=np.int64,  # instants are numbered from 1
            start=np.int64,  # this instant's part of the message begins here
            recentred=np.bool_,  # phase 1 has been repeated about the new mean
            verified=np.bool_,  # the gap is from a fresh gradient, at an exact support
            may_widen=np.bool_,  # the response may be nonzero outside the active columns
            screened=np.bool_,  # the last product was computed only for the Gram matrix's front
        ),
    )
    state = new_scalars(
        # The caller sets these for each batch.
        forgetting=float,
        method=np.int64,
        leader=np.bool_,  # this is the one sensor that computes the penalty's level
        return_for_sums=np.bool_,
        ages=np.bool_,  # is false when the last instant is solved again, as in polishing
        exact=np.bool_,  # end on an exact support and a gradient free of drift
        longest_block=np.int64,
        at_least=np.int64,  # the block that reaches this many of the batch's instants is the last
        # These describe the block under way.
        position=np.int64,  # the block begins at this instant of the batch
        size=np.int64,  # counts the block's instants, and is 0 between blocks
        was_cut=np.bool_,
        turn=np.int64,  # the instant that moves next
        outgoing=np.int64,  # the row of ``messages`` that is being written
        incoming=np.int64,  # the row that was summed last
        length=np.int64,  # the outgoing message has this many numbers so far
        sharing=np.bool_,  # the curvature is being summed
        has_shared=np.bool_,  # this block has already begun to sum the curvature
        sharer=np.int64,  # the instant whose Gram matrix is summed
        share_start=np.int64,  # the triangle's rows begin here in the message
        span=np.int64,  # each of the block's spans has this many instants; 0 if it has no spans (spans.py)
        spans=np.int64,  # counts the spans whose triangles are summed
        last_turn=np.int64,  # the last instant of the last span
        # These last from one batch to the next.
        instants=np.int64,  # the number of the last instant
        taken=np.int64,
        sweeps=np.int64,
        stagnations=np.int64,
        block_size=np.int64,  # the next block has at most this many instants
        next_span=np.int64,  # the next block's spans should have this many instants; 0 for no spans
        next_adaptation=np.int64,  # the instant at which the adaptive penalty needs fresh evidence
        objective=float,
        explained=float,
        intercept=complex,
    )
    state["block_size"] = 1
    shared = curvature.new_curvature(n_features, dtype, settings.share_curvature, alone)
    return Engine((first,), shared, new_messages(first.problem, shared, instants=1), state)


def new_messages(problem: Problem, shared: curvature.Curvature, instants: int) -> Reals:
    length = instants * aggregation.longest_message(len(problem.coef), problem.coef.dtype)
    length += curvature.longest_message(shared)
    return aligned_zeros((min(instants, 2), length), float)  # one instant has read all before it writes
