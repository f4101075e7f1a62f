"""The order of a categorical variable's levels, when each Dask partition may specify the order of only some of them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from numbers import Real

Order = tuple[Hashable, ...]


def sorted_levels(levels: Collection[Hashable]) -> list[Hashable]:
    """The levels in ascending order, or by type and text if they cannot be compared."""
    try:
        return sorted(levels)  # type: ignore[type-var]
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def common_order(orders: Collection[Order], levels: Sequence[Hashable]) -> list[Hashable] | None:
    """The only order of `levels` that agrees with all the `orders`, or None if there are several or none."""
    if all(isinstance(level, Real) for level in levels) and all(list(own) == sorted_levels(own) for own in orders):
        return sorted_levels(levels)
    sorter: TopologicalSorter[Hashable] = TopologicalSorter(dict.fromkeys(levels, ()))
    for order in orders:
        for lower, higher in pairwise(order):
            sorter.add(higher, lower)
    try:
        sorter.prepare()
    except CycleError:
        return None
    merged, used = list[Hashable](), set(levels)
    while ready := sorter.get_ready():
        if len(tied := [level for level in ready if level in used]) > 1:
            return None
        merged += tied
        sorter.done(*ready)
    return merged
