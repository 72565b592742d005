"""Tables that grow with the number of series, in memory of their own.

On the heap, each would leave holes among a batch's buffers as it grew: a tenth of a large worker's memory.
"""

import mmap
import sys

import numpy as np

from streamfilter.engine.layout import grow
from streamfilter.kernels.layout import Array

_SMALL_BYTES = 64 << 10


def enlarged(array: Array, needed: int, lasting: bool = True) -> Array:
    """With at least `needed` rows. The new ones are zeros, which take no memory until they are written.

    As with `grow`, the data may move: neither `array` nor any view of it may be used again.
    After a MemoryError it has not moved. A table that is not `lasting` stays on the heap, whose pages
    need not be faulted in again for each batch.
    """
    if needed <= len(array):
        return array
    shape = (int(max(needed, len(array) + len(array) // 8)), *array.shape[1:])
    size = array.itemsize * int(np.prod(shape))
    if not lasting or size < _SMALL_BYTES or sys.platform != "linux":  # only Linux can enlarge a mapping
        grow(array, needed)
        return array
    try:
        if isinstance(array.base, mmap.mmap):
            array.base.resize(size)
            return np.ndarray(shape, array.dtype, array.base)
        larger = np.ndarray(shape, array.dtype, mmap.mmap(-1, size, mmap.MAP_PRIVATE))
    except OSError as error:  # which a host would take for trouble with a file or a broker
        raise MemoryError(f"no room for a table of {size} bytes: {error.strerror}") from None
    larger[: len(array)] = array
    return larger
