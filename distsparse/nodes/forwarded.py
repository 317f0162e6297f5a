"""Under fusion: the rows that --predictions wants, as an addition to a sensor's ``Rows``.

The complete ones are in the round's batch already, so only the others travel with their features.
"""

import numpy as np

from distsparse.base.arrays import Values
from distsparse.base.batch import Batch
from distsparse.nodes.messages import MalformedError, Numbers, RowsToPredict
from distsparse.sources.predictable import Predictable

_LARGEST_NUMBER = 2**53


def packed(rows: Predictable) -> RowsToPredict:
    others = rows.take(np.flatnonzero(~rows.is_complete))
    labels = np.stack([rows.numbers, rows.stamps, rows.instants, rows.is_complete]).astype("<i8").tobytes()
    features, targets, ahead = map(Numbers.of, (others.features, others.targets, rows.ahead))
    return RowsToPredict(labels, features, targets, ahead, rows.taken_before)


def unpacked(message: RowsToPredict, batch: Batch, width: int, journal: str, owner: int) -> Predictable:
    """Return the rows, of ``width`` features, that came with this batch. Raise MalformedError if they do not fit it."""
    if len(message.labels) % 32:
        raise MalformedError("the labels of its rows are cut short")
    numbers, stamps, instants, flags = np.frombuffer(message.labels, "<i8").reshape(4, -1)
    is_complete = flags != 0
    count, others = len(flags), int((~is_complete).sum())
    is_in_order = (np.diff(instants, prepend=0, append=batch.instants - 1) >= 0).all()
    is_numbered = ((numbers > 0) & (numbers < _LARGEST_NUMBER)).all() and message.taken_before < _LARGEST_NUMBER
    if count - others != len(batch.targets) or not (is_in_order and is_numbered):
        raise MalformedError("its rows to predict do not fit the round")

    def joined(complete: Values, rest: Values) -> Values:
        values = np.empty((count, *complete.shape[1:]), np.result_type(complete, rest))
        values[is_complete], values[~is_complete] = complete, rest
        return values

    features = joined(batch.features, message.features.array(others * width).reshape(others, width))
    targets = joined(batch.targets, message.targets.with_gaps(others))
    width = width if message.ahead.data else 0
    ahead = message.ahead.with_gaps(count * width).reshape(count, width)
    arrays = numbers, stamps, instants, features, targets, is_complete, ahead
    return Predictable(*arrays, message.taken_before, journal, owner)
