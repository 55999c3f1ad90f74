"""All views of a scan: some are aligned together, and the rest against those."""

from dataclasses import dataclass

import numpy as np

from sinocal.markerless.conditions import Conditions, moments_of
from sinocal.markerless.fit import Alignment, align_frames, follow
from sinocal.markerless.frames import LEAST_ROWS, Frames, read_frames
from sinocal.markerless.start import lies_on_its_side
from sinocal.model import Cause, NoFitError, Options, RangeCondition, Scan
from sinocal.model.status import BLANK, MISFIT, OK
from sinocal.support.arrays import Floats, Ints, Words, spread_indices

# For a sinogram and for a stack.
_MOST_KEYS = (256, 180)
_LEAST_VIEWS, _LEAST_COLUMNS, _LEAST_ARC_DEG = 12, 24, 30
# A view this many times as far from consistent as the usual one shows something else.
_OUTLIER = 15


@dataclass(frozen=True, eq=False)
class Aligned:
    """Each view's `shift` and `variance` (views, 2) across and along the axis, which is turned by `tilt`.

    `keys` is the alignment of the views that were fitted together, at `key_angle`. `pixel` is their binning, and
    `width` the detector's across the axis.
    """

    shift: Floats
    variance: Floats
    status: Words
    tilt: float
    keys: Alignment
    key_angle: Floats
    fits: bool
    stack: bool
    pixel: float
    width: float
    conditions: tuple[RangeCondition, ...]


def align_views(scan: Scan, options: Options) -> Aligned:
    """Only the key views are held in memory, and those binned."""
    angle, stack, steady = np.asarray(options.nominal), scan.rows >= LEAST_ROWS, options.free.steady
    order = np.argsort(angle, kind="stable")
    keys, quarters = order[spread_indices(scan.views, _MOST_KEYS[stack])], _quarters(scan, options)
    _require_enough(angle[keys], scan.rows if quarters % 2 else scan.columns)
    raw, status = read_frames(scan, keys, quarters), np.full(scan.views, OK, dtype=object)
    lean = np.radians(options.axis_tilt_deg - 90 * round(options.axis_tilt_deg / 90)) * stack
    unfit, reason = ~raw.lit, BLANK
    for _ in range(3):
        status[keys[unfit]] = reason
        keys, raw = keys[~unfit], raw.select(~unfit)
        _require_enough(angle[keys], len(raw.u))
        frames = raw.cleaned()
        found = align_frames(frames, angle[keys], lean, steady)
        unfit, reason = found.misfit > max(_OUTLIER * np.median(found.misfit), 0.3 * found.misfit.max()), MISFIT
        if not unfit.any():
            break
    status[keys[unfit]] = MISFIT
    shift, variance = np.zeros((2, scan.views, 2))
    shift[:, 0], variance[:] = found.centre, found.variance.mean(axis=0)
    if not steady:
        shift[keys], variance[keys] = np.column_stack([found.across, found.along]), found.variance
        rest = order[~np.isin(order, keys) & (status[order] == OK)]
        batches = -(-len(rest) // _MOST_KEYS[stack])
        for views in (rest[first::batches] for first in range(batches)):
            others = read_frames(scan, views, quarters)
            shift[views], variance[views], misfit = follow(frames.like(others), angle[views], found, angle[keys])
            status[views[misfit > _OUTLIER * max(float(np.median(misfit)), 1)]] = MISFIT
            status[views[others.values.std(axis=(1, 2)) < 0.1 * np.median(raw.values.std(axis=(1, 2)))]] = BLANK
    tilt, pixel = found.tilt + quarters * np.pi / 2, float(frames.u[1] - frames.u[0])
    conditions = _range_conditions(frames, angle[keys], found)
    return Aligned(
        shift, variance, status, tilt, found, angle[keys], frames.fits, stack, pixel, pixel * len(frames.u), conditions
    )


def _quarters(scan: Scan, options: Options) -> int:
    if scan.rows < LEAST_ROWS or options.axis_tilt_deg:
        return round(options.axis_tilt_deg / 90) * (scan.rows >= LEAST_ROWS)
    sample: Ints = spread_indices(scan.views, 16)
    return int(min(scan.rows, scan.columns) >= 2 * _LEAST_COLUMNS and lies_on_its_side(read_frames(scan, sample, 0)))


def _require_enough(angle: Floats, columns: int) -> None:
    arc = float(np.degrees(np.ptp(angle))) if len(angle) else 0.0
    if len(np.unique(angle)) < _LEAST_VIEWS or arc < _LEAST_ARC_DEG or columns < _LEAST_COLUMNS:
        raise NoFitError(
            Cause.FEW_VIEWS,
            f"Without markers it takes {_LEAST_VIEWS} views over {_LEAST_ARC_DEG}°, of {_LEAST_COLUMNS} columns. This "
            f"scan has {len(angle)} with a signal, over {arc:.3g}°, of {columns}",
        )


def _range_conditions(frames: Frames, angle: Floats, found: Alignment) -> tuple[RangeCondition, ...]:
    """With one centre for all views, and with their shifts. Truncation breaks the low orders, and widens the rest."""
    before = frames.upright(0 * angle + found.centre, 0 * angle, found.tilt)
    both, conditions = (moments_of(before, found.window, len(angle))[0], found.moments), Conditions(angle)
    highest = min(found.moments.shape[2], 15)
    limits = (
        {k: k for k in range(4)} if frames.fits else {k: min(3 * k + 12, len(angle) // 2) for k in range(2, highest, 4)}
    )
    scale = float(np.sqrt(np.mean(np.sum(found.moments[:, 0] ** 2, axis=1)))) + 1e-30
    return tuple(
        RangeCondition(order, *(conditions.misfit(moments, order, harmonic) / scale for moments in both))
        for order, harmonic in limits.items()
    )
