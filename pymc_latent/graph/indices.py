"""Helpers for integer index arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int64]
Mask = NDArray[np.bool_]

_BITS = 32  # enough for any node number, and so for any index


class Pairs(NamedTuple):
    """The distinct pairs in a list of integer pairs, sorted by `first` and then by `second`.

    The k-th pair of the original list is at position `inverse[k]`.
    """

    first: Ids
    second: Ids
    inverse: Ids


def packed(first: Ids, second: Ids) -> Ids:
    """Encode each pair of non-negative integers as one integer, so that the codes sort as the pairs do."""
    return (np.asarray(first, np.int64) << _BITS) | second


def distinct_pairs(first: Ids, second: Ids) -> Pairs:
    keys, inverse = np.unique(packed(first, second), return_inverse=True)
    return Pairs(keys >> _BITS, keys & (2**_BITS - 1), inverse)


def grouped(items: Ids, keys: NDArray[np.integer]) -> list[Ids]:
    """Split `items` into groups with equal keys, in ascending order of key. Order within a group is kept."""
    order = np.argsort(keys, kind="stable")
    return np.split(items[order], np.flatnonzero(np.diff(keys[order])) + 1) if items.size else []


def ranges(starts: Ids, stops: Ids) -> tuple[Ids, Ids]:
    """Concatenate `arange(starts[i], stops[i])` over all i, and say which range each element came from.

    Returns the concatenated integers, and an array of the same length that holds each one's range number i.
    """
    lengths = stops - starts
    source = np.repeat(np.arange(lengths.size), lengths)
    return np.arange(source.size) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths), source
