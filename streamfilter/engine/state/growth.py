"""Arrays that grow with the number of series or models."""

from typing import Any

from numpy.typing import NDArray


def larger(capacity: int, needed: int) -> int:
    """An eighth more at a time: doubling would waste up to half of a large table."""
    return max(needed, capacity + capacity // 8)


def grow(array: NDArray[Any], needed: int) -> None:
    """Make room for `needed` rows in place, so that a large array is never held twice.

    This moves the data: the array's owner must keep no view of it.
    """
    if needed > len(array):
        array.resize((larger(len(array), needed), *array.shape[1:]), refcheck=False)
