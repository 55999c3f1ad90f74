"""The projector's compiled loops. Importing this module loads numba.

Images are flat, with the channels last, and have a border that takes whatever misses the detector. There is one
channel, or a multiple of `LANES`.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from sinocal.support.arrays import Floats, Ints
from sinocal.support.compiled import compiled

_intrinsic: Any = intrinsic
LANES = 8
# So many points stay in the fastest cache.
_BATCH = 512


@_intrinsic
def _add_lanes(_: Any, target: Any, at: Any, source: Any, start: Any, weight: Any) -> Any:
    """target[at:][:LANES] += weight·source[start:][:LANES] in one instruction, which numba does not find by itself."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.VectorType(ir.FloatType(), LANES)
        arrays = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2))
        into, out_of = (
            builder.bitcast(builder.gep(array.data, [index]), lanes.as_pointer())
            for array, index in zip(arrays, arguments[1:4:2], strict=True)
        )
        scale = ir.Constant(lanes, None)
        for lane in range(LANES):
            scale = builder.insert_element(scale, arguments[4], ir.IntType(32)(lane))
        more = builder.fmul(builder.load(out_of, align=4, typ=lanes), scale, flags=["contract"])
        builder.store(builder.fadd(builder.load(into, align=4, typ=lanes), more, flags=["contract"]), into, align=4)
        return context.get_dummy_value()

    return numba.void(target, numba.int64, source, numba.int64, numba.float32), build


@compiled
def _footprints(
    points: Floats, first: int, m: Floats, rows: int, columns: int, power: int, pixel: Ints, weight: Floats
) -> int:
    """For a batch of points, the first of the four pixels around each shadow, and their bilinear weights."""
    count, zero, one = min(_BATCH, points.shape[1] - first), np.float32(0), np.float32(1)
    x1, x2, x3 = points[0, first:], points[1, first:], points[2, first:]
    m00, m01, m02, m03 = m[0, 0], m[0, 1], m[0, 2], m[0, 3]
    m10, m11, m12, m13 = m[1, 0], m[1, 1], m[1, 2], m[1, 3]
    m20, m21, m22, m23 = m[2, 0], m[2, 1], m[2, 2], m[2, 3]
    last_column, last_row, stride = np.float32(columns + 1), np.float32(rows + 1), np.int32(columns + 3)
    last_row = last_row if rows > 1 else zero
    for i in range(count):
        depth = max(m20 * x1[i] + m21 * x2[i] + m22 * x3[i] + m23, np.float32(0.05))
        gain = one / depth
        column = min(max((m00 * x1[i] + m01 * x2[i] + m02 * x3[i] + m03) * gain + one, zero), last_column)
        row = min(max((m10 * x1[i] + m11 * x2[i] + m12 * x3[i] + m13) * gain + one, zero), last_row)
        left, top = np.int32(column), np.int32(row)
        right, down = column - np.float32(left), row - np.float32(top)
        scale = (gain if power > 0 else depth if power < 0 else one) * (gain if power > 1 else one)
        pixel[i] = top * stride + left
        weight[i] = scale * (one - down) * (one - right)
        weight[i + _BATCH] = scale * (one - down) * right
        weight[i + 2 * _BATCH] = scale * down * (one - right)
        weight[i + 3 * _BATCH] = scale * down * right
    return count


@compiled
def scatter(
    points: Floats, values: Floats, matrices: Floats, rows: int, columns: int, power: int, images: Floats
) -> None:
    """Add each point's values to the pixels around its shadow."""
    pixel, weight = np.empty(_BATCH, np.uint32), np.empty(4 * _BATCH, np.float32)
    channels, below, one = values.shape[1], np.uint64(columns + 3), np.uint64(1)
    for view in range(len(matrices)):
        image = images[view]
        for first in range(0, points.shape[1], _BATCH):
            count = _footprints(points, first, matrices[view], rows, columns, power, pixel, weight)
            own = values[first:]
            if channels == 1:
                for i in range(count):
                    at, value = np.uint64(pixel[i]), own[i, 0]
                    image[at] += weight[i] * value
                    image[at + one] += weight[i + _BATCH] * value
                    if rows > 1:
                        image[at + below] += weight[i + 2 * _BATCH] * value
                        image[at + below + one] += weight[i + 3 * _BATCH] * value
                continue
            for i in range(count):
                for lane in range(0, channels, LANES):
                    top, start = np.int64(pixel[i]) * channels + lane, i * channels + lane
                    _add_lanes(image, top, own, start, weight[i])
                    _add_lanes(image, top + channels, own, start, weight[i + _BATCH])
                    if rows > 1:
                        _add_lanes(image, top + (columns + 3) * channels, own, start, weight[i + 2 * _BATCH])
                        _add_lanes(image, top + (columns + 4) * channels, own, start, weight[i + 3 * _BATCH])


@compiled
def gather(
    points: Floats, values: Floats, matrices: Floats, rows: int, columns: int, power: int, images: Floats
) -> None:
    """Add the pixels around each point's shadow to its values."""
    pixel, weight = np.empty(_BATCH, np.uint32), np.empty(4 * _BATCH, np.float32)
    channels, below, one = values.shape[1], np.uint64(columns + 3), np.uint64(1)
    for view in range(len(matrices)):
        image = images[view]
        for first in range(0, points.shape[1], _BATCH):
            count = _footprints(points, first, matrices[view], rows, columns, power, pixel, weight)
            own = values[first:]
            if channels == 1:
                for i in range(count):
                    at = np.uint64(pixel[i])
                    value = weight[i] * image[at] + weight[i + _BATCH] * image[at + one]
                    if rows > 1:
                        value += weight[i + 2 * _BATCH] * image[at + below]
                        value += weight[i + 3 * _BATCH] * image[at + below + one]
                    own[i, 0] += value
                continue
            for i in range(count):
                for lane in range(0, channels, LANES):
                    top, start = np.int64(pixel[i]) * channels + lane, i * channels + lane
                    _add_lanes(own, start, image, top, weight[i])
                    _add_lanes(own, start, image, top + channels, weight[i + _BATCH])
                    if rows > 1:
                        _add_lanes(own, start, image, top + (columns + 3) * channels, weight[i + 2 * _BATCH])
                        _add_lanes(own, start, image, top + (columns + 4) * channels, weight[i + 3 * _BATCH])
