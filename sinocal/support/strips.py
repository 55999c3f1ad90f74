"""Work on a large image a strip of rows at a time, which spares both time and memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sinocal.support.threads import streamed

_STRIP_PIXELS = 2**18


def strips(shape: tuple[int, ...], least_rows: int = 1) -> list[slice]:
    """An image's rows, in strips that stay in the processor's cache."""
    step = max(_STRIP_PIXELS // max(shape[-1], 1), least_rows)
    return [slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step)]


def by_strips(work: Callable[..., NDArray[Any]], *images: NDArray[Any], margin: int = 0) -> NDArray[Any]:
    """`work(*images)`, for work whose pixels depend on no more than `margin` rows to either side."""
    parts = strips(images[0].shape, 8 * margin + 1)
    if len(parts) < 2:
        return work(*images)

    def strip(rows: slice) -> NDArray[Any]:
        first = max(rows.start - margin, 0)
        return work(*(image[first : rows.stop + margin] for image in images))[rows.start - first : rows.stop - first]

    whole = None
    for rows, part in zip(parts, streamed(strip, parts), strict=True):
        whole = np.empty((len(images[0]), *part.shape[1:]), part.dtype) if whole is None else whole
        whole[rows] = part
    assert whole is not None
    return whole
