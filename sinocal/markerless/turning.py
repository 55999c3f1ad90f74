"""Whether the views show anything, and whether it moves as long as the stage is said to turn."""

import numpy as np

from sinocal.markerless.frames import Frames
from sinocal.markerless.parabola import Departure
from sinocal.model import Cause, NoFitError
from sinocal.model.hypothesis import STALL
from sinocal.support.arrays import Floats
from sinocal.support.chance import DECISIVE, significant_stds

# A stretch of views that stands still is at least this long, in angle and in views.
_STRETCH, _LEAST_VIEWS = np.radians(18), 5
# Views change this many times more over a stretch than from one to the next, if what changes is more than noise.
_LASTING = 1.15
# Even a single ball changes by this share of the usual where it turns back.
_STILL = 0.01


def require_detail(frames: Frames) -> None:
    """Noise has nothing in common from one pixel to the next but one."""
    values = frames.binned(48, 192).values
    values = values - values.mean(axis=2, keepdims=True)
    products = values[..., 2:] * values[..., :-2]
    if products.sum(dtype=float) <= significant_stds() * np.sqrt(np.sum(products**2, dtype=float)):
        raise NoFitError(Cause.NO_DETAIL)


def stalls(frames: Frames, angle: Floats, shift: Floats) -> list[Departure]:
    """A stretch in which the aligned views stay the same, with its middle as its size. Raises if they all do."""
    small = frames.binned(24, 96)
    if np.ptp(shift, axis=0).max() > 0.01 * small.pixel:
        across, along = (shift - shift.mean(axis=0)).T
        small = small.resampled(across, along, 0.0)
    values = small.binned(12, 48).values.astype(float)
    values = (values - values.mean(axis=(1, 2), keepdims=True)).reshape(len(angle), -1)
    if _change(values)[1] < _LASTING:
        raise NoFitError(Cause.NO_TURN)
    count = min(max(int(len(angle) * _STRETCH / np.ptp(angle)), _LEAST_VIEWS), len(angle))
    firsts = np.arange(0, len(angle) - count + 1, max(count // 4, 1))
    size, lasting = np.transpose([_change(values[first : first + count]) for first in firsts])
    still = (size < _STILL * np.quantile(size, 0.75)) & (lasting < _LASTING)
    still &= angle[firsts + count - 1] - angle[firsts] > _STRETCH / 2
    middle = float(np.mean(angle[firsts[still] + count // 2])) if still.any() else 0.0
    return [Departure(STALL, 0.2 * frames.width * _STRETCH, 2 * DECISIVE, middle)] * bool(still.any())


def _change(values: Floats) -> tuple[float, float]:
    """The views' variance, and that over what their steps would give if they were noise."""
    variance = float(values.var(axis=0, ddof=1).sum())
    return variance, variance / (float(np.mean(np.diff(values, axis=0) ** 2, axis=0).sum()) / 2 + 1e-30)
