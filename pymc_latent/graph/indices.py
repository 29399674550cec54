"""Bookkeeping on arrays of positions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int64]
Mask = NDArray[np.bool_]

_BITS = 32  # of a node's number, and so of any position


class Pairs(NamedTuple):
    """The distinct pairs among some, sorted by `first` and then `second`. The k-th given one is at `inverse[k]`."""

    first: Ids
    second: Ids
    inverse: Ids


def packed(first: Ids, second: Ids) -> Ids:
    """One number for each pair, in the same order as the pairs."""
    return (np.asarray(first, np.int64) << _BITS) | second


def distinct_pairs(first: Ids, second: Ids) -> Pairs:
    keys, inverse = np.unique(packed(first, second), return_inverse=True)
    return Pairs(keys >> _BITS, keys & (2**_BITS - 1), inverse)


def ranges(starts: Ids, stops: Ids) -> tuple[Ids, Ids]:
    """All positions of the ranges [starts[i], stops[i]), and for each the i that it came from."""
    lengths = stops - starts
    source = np.repeat(np.arange(lengths.size), lengths)
    return np.arange(source.size) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths), source
