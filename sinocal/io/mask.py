"""Pixels that the user leaves out."""

from dataclasses import replace

import numpy as np

from sinocal.io.source import Source
from sinocal.model import Stored
from sinocal.support.arrays import Mask
from sinocal.support.errors import InputError


def ignored_pixels(mask: Source, views: int, shape: tuple[int, int], transpose: bool) -> Mask:
    """Where the mask is 0 or NaN, in the `shape` of a view. For a sinogram it has a row for each of the `views`."""
    rows, columns = shape
    if transpose and (rows > 1 or mask.shape[0] == columns):
        mask = mask.transposed()
    given = (mask.count, *mask.shape)
    whole_sinogram = rows == 1 and given in ((1, views, columns), (views, 1, columns))
    if given != (1, rows, columns) and not whole_sinogram:
        size = " × ".join(map(str, given if mask.count > 1 else mask.shape))
        due = (
            f"a view is {rows} × {columns}" if rows > 1 else f"the sinogram needs 1 × {columns} or {views} × {columns}"
        )
        raise InputError(
            f"The mask measures {size} pixels, but {due}. Give one image with the scan's own crop and binning."
        )
    values = np.concatenate([mask.image(index) for index in range(mask.count)])
    ignored = (values == 0) | np.isnan(values)
    if ignored.all():
        raise InputError("The mask is 0 everywhere. Set only the pixels to ignore to 0.")
    return np.broadcast_to(ignored, (views if rows == 1 else rows, columns))


def without_pixels(source: Source, ignored: Mask) -> Source:
    """With NaN in these pixels. Those of a sinogram have a row for each view, however that is stored."""
    parts = ignored[:, None] if source.count > 1 and source.shape[0] == 1 else None

    def image(index: int) -> Stored:
        return np.where(ignored if parts is None else parts[index], np.float32(np.nan), source.image(index))

    return replace(source, image=image)
