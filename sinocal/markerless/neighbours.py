"""Registering neighbouring views by cross-correlation: an initial estimate of the jitter.

It also shows the views that are unlike their neighbours, and a sample that travels along the axis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from sinocal.beams.axis import sinusoids
from sinocal.markerless.moves import axes_of
from sinocal.markerless.views import Views
from sinocal.markerless.weights import faded
from sinocal.support.arrays import Floats, Mask, peak_offset, robust_std, spread_indices

# The most rows and columns: of a sinogram, and of a stack.
SIZE = (1, 384), (96, 128)
# Views are binned until their detail moves by at most so many pixels from one to the next, but to no fewer columns.
_MOST_FLOW, _LEAST_COLUMNS = 3, 128
# This share of what runs all along the axis is taken out, since it would hold the shifts along it at 0.
_UPRIGHT = 0.8
# A shift must have this many times the power of its error to count at all.
_MARGIN = 2
# In widths, across and along the axis: an object's own motion off a sinusoid. It falls with the harmonic's cube.
_OWN_MOTION = np.array([0.04, 0.01])
# Two views are unlike if 1 − their correlation exceeds the usual value by so many times that, within these limits,
# and by so many standard deviations.
_TIMES_USUAL, _UNLIKE, _OUTLIER = 3, (0.1, 0.25), 5
# A run of views that is out of place holds at most this share of all.
_SHORT_RUN = 0.04
# Views of a stage that has stalled differ by less than this share of the usual.
_STALLED = 0.1
# Of so many views, this share is more like its neighbour than like a far view. In shuffled views half of them are.
_COMPARED, _IN_ORDER = 96, 0.8
# The rows and columns that show a view's coarse shape.
_COARSE = 16, 48


@dataclass(frozen=True, eq=False)
class Registration:
    """`steps` (pairs, 2) lead from each first view to its second in (u, w), with these `correlations`."""

    steps: Floats
    correlations: Floats

    def unlike(self, apart: Floats | float = 1.0) -> Mask:
        """The pairs that correlate far less than those around them, for being so many usual steps `apart`."""
        growth = np.maximum(apart, 1) ** 2
        mismatch = (1 - self.correlations) / growth
        usual = ndimage.median_filter(mismatch, 15, mode="mirror")
        # Towards high tilts the mismatch climbs faster than a median follows.
        usual[[0, -1]] = np.maximum(usual[[0, -1]], mismatch.take([2, -3], mode="wrap"))
        least = np.maximum(np.clip(_TIMES_USUAL * usual, *_UNLIKE), _OUTLIER * robust_std(mismatch - usual))
        return np.asarray(growth * (mismatch - usual) > least)

    def strangers(self, progress: Floats) -> Mask:
        """Short runs of views that are unlike the views on either side, as when frames are out of order."""
        steps = np.diff(progress)
        run = np.cumsum(np.pad(self.unlike(steps / steps.mean()), (1, 0)))
        longest = np.where((run == 0) | (run == run[-1]), 1, max(_SHORT_RUN * len(run), 1))
        return np.asarray(np.bincount(run)[run] <= longest)

    @property
    def stalls(self) -> bool:
        """Whether three views in a row are far more alike than neighbours usually are."""
        mismatch = 1 - self.correlations
        return bool(np.any(np.maximum(mismatch[1:], mismatch[:-1]) < _STALLED * np.median(mismatch)))

    @property
    def travel(self) -> float:
        """How far the views move along the rows' normal at a steady rate, in px. It is 0 if they only wander."""
        path = np.cumsum(self.steps[:, 1])
        slope, offset = np.polyfit(np.arange(len(path)), path, 1)
        is_steady = np.var(path - offset - slope * np.arange(len(path))) < 0.03 * np.var(path)
        return float(abs(slope) * len(path)) if is_steady else 0.0


def with_return_views(strangers: Mask) -> Mask:
    """Also mark all views that follow a stranger near the end. Many stages take a few views on their way back."""
    last = len(strangers) - int(np.ceil(_SHORT_RUN * len(strangers)))
    return np.append(strangers[:last], np.logical_or.accumulate(strangers[last:]))


def detail_of(views: Views, step: float) -> Views:
    """Their normalised detail, on a scale that suits a turn by this angle."""
    rows, columns = SIZE[views.is_stack]
    small = views.binned(rows, int(np.clip(2 * _MOST_FLOW / step, _LEAST_COLUMNS, columns)))
    weights, detail = faded(small.weights, 2, 4), small.normalised_detail()
    if small.is_stack:
        detail -= _UPRIGHT * detail.mean(axis=1, keepdims=True)
        detail = ndimage.gaussian_filter1d(detail, small.pixel / small.row_height, axis=1)
    return replace(small, values=detail * weights, weights=weights)


def neighbouring_detail(views: Views, progress: Floats) -> tuple[Views, Views]:
    """That of each view, and that of the next."""
    detail = detail_of(views, float(np.ptp(progress)) / len(progress))
    return detail.select(slice(-1)), detail.select(slice(1, None))


def register(first: Views, second: Views, usual_px: float | None = None) -> Registration:
    """Each first view to its second, by a translation. Its usual length is found too, unless it is given."""
    count, rows, columns = first.values.shape
    shape = np.array([fft.next_fast_len(size + size // 3, real=True) for size in (rows, columns)])
    match = fft.irfft2(fft.rfft2(first.values, shape).conj() * fft.rfft2(second.values, shape), shape)
    flat, pair = match.reshape(count, -1), np.arange(count)
    # A peak far beyond the usual step must stand out the more, as under Cauchy's prior.
    distance = np.hypot(*np.ix_(*(fft.fftfreq(size, 1 / size) for size in shape))).ravel()
    usual = 1 + 2 * (np.median(distance[flat.argmax(axis=1)]) if usual_px is None else usual_px / first.pixel)
    doubt = flat.std(axis=1, keepdims=True) * (2 * np.log(np.maximum(distance / usual, 1))).astype(np.float32)
    row, column = np.unravel_index((flat - doubt).argmax(axis=1), match.shape[1:])
    down = peak_offset(*(match[pair, (row + side) % shape[0], column] for side in (-1, 0, 1)))
    across = peak_offset(*(match[pair, row, (column + side) % shape[1]] for side in (-1, 0, 1)))
    lags = (np.column_stack([row, column]) + shape // 2) % shape - shape // 2
    steps = (lags[:, ::-1] + np.column_stack([across, down])) * [first.pixel, first.row_height]
    energy = np.sqrt(np.sum(first.values**2, axis=(1, 2)) * np.sum(second.values**2, axis=(1, 2)))
    return Registration(steps, match[pair, row, column] / (energy + 1e-30))


def are_in_order(views: Views, progress: Floats) -> bool:
    """Whether most views are more like the next than like one far away.

    Their coarse shapes show that through noise, and their registered detail through jitter.
    """
    count = len(progress)
    some = spread_indices(count - 1, _COMPARED)
    others = some + 1, (some + count // 3) % count
    coarse = views.binned(*_COARSE).slopes(1.0)
    near, far = (np.sum((coarse[some] - coarse[other]) ** 2, axis=(1, 2)) for other in others)
    if np.mean(near < far) > _IN_ORDER:
        return True
    detail = detail_of(views, float(np.ptp(progress)) / count)
    near, far = (register(detail.select(some), detail.select(other)).correlations for other in others)
    return bool(np.mean(near > far) > _IN_ORDER)


def repeat_within_a_turn(views: Views, angle: Floats) -> bool:
    """Whether they recur after a third or a fifth of a turn. Their angles may then be so many times too small."""
    coarse = views.binned(*_COARSE).slopes(1.0)

    def distance(apart: float) -> float:
        later = np.interp(angle[angle + apart < angle[-1]] + apart, angle, np.arange(len(angle)))
        return float(np.mean((coarse[: len(later)] - coarse[later.round().astype(int)]) ** 2))

    return any(distance(period) < distance(period / 2) / 2 for period in 2 * np.pi / np.array([3, 5]))


def jitter_std(shifts: Floats) -> float:
    """The standard deviation of the jitter in these shifts (views, 2), whatever their drift."""
    return float(np.diff(shifts, 2, axis=0).std(axis=0).max() / np.sqrt(6))


def jitter(views: Views, progress: Floats, tilt: float) -> Floats:
    """(views, 2): each view's shift across and along the axis, as far as the view's two halves agree on it.

    The object's own motion differs between them, and a shift of the view does not.
    """
    first, second = neighbouring_detail(views, progress)
    power = np.sum(first.values**2, axis=1, keepdims=True)
    is_left = np.cumsum(power, axis=2) < power.sum(axis=2, keepdims=True) / 2
    whole, left, right = (
        register(replace(first, values=first.values * part), second).steps for part in (True, is_left, ~is_left)
    )
    # A half may match the wrong detail altogether, where the whole does not.
    limit = 3 * np.median(np.abs(left - right), axis=0)
    steps = np.array([whole, np.clip(left - right, -limit, limit) / 2]) @ axes_of(tilt).T
    paths = np.cumsum(np.pad(steps, ((0, 0), (1, 0), (0, 0))), axis=1)
    turning = sinusoids(progress)
    paths[..., 0] -= paths[..., 0] @ turning @ np.linalg.pinv(turning)
    path, disagreement = fft.dct(paths - paths.mean(axis=1, keepdims=True), axis=1) / len(progress)
    index = np.arange(len(path))
    harmonic = np.maximum(index * np.pi / np.ptp(progress), 1)[:, None]
    error = np.hypot(disagreement, _OWN_MOTION * views.width / harmonic**3)
    near = np.abs(np.log((index[:, None] + 4) / (index + 4))) < 0.5
    shared = np.clip(1 - _MARGIN * (near @ error**2) / (near @ path**2 + 1e-30), 0, 1)
    return np.asarray(fft.idct(shared * path, axis=0) * len(progress))
