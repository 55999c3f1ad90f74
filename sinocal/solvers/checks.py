"""What the residuals say of the error bars, and of the rigid body that the model assumes."""

import numpy as np

from sinocal.arrays import Floats, Ints, Mask, listed, robust_std
from sinocal.solvers.bundle import Uncertainty
from sinocal.solvers.models import Model

# Residuals that run in step leave at least about this many independent stretches of a scan.
_LEAST_STRETCHES = 6

NOT_RIGID = (
    "No markers were found that move as one rigid body in this geometry: the shadows break the range conditions. "
    "A marker may have slipped during the scan, the rig file may be wrong, or the shadows may be round features of "
    "the object. Check --rig, and look at the picture from `sinocal detect`."
)


def correlation_factor(residual: Floats, model: Model, ok: Mask) -> float:
    """How many views' residuals (views, markers, D) count as one, in order of time or of angle.

    An error that drifts with the angle does not average out over the views as noise does.
    """
    values, factor = residual[ok].reshape(ok.sum(), -1), 1.0
    total = np.sum(values**2)
    for series in (values, values[np.argsort(model.apart(model.pose[ok, 0], np.zeros(1)))]) if total > 0 else ():
        for stretches in (_LEAST_STRETCHES, 4 * _LEAST_STRETCHES):
            if len(series) >= 2 * stretches:
                sums = np.add.reduceat(series, np.linspace(0, len(series), stretches, endpoint=False).astype(int))
                factor = max(factor, float(np.sum(sums**2) / total))
    return factor


def lone_jumps(model: Model, ok: Mask, radius: float) -> Mask:
    """The views whose shift lies far outside all others'. With one or two markers, that is something else's shadow."""
    angle, shift = model.pose[:, 0], model.pose[:, 1]
    waves, near = np.column_stack([np.ones(len(ok)), np.cos(angle), np.sin(angle)]), ok
    for width in (2, 3, 3, 4.5):
        off = shift - waves @ np.linalg.lstsq(waves[near], shift[near])[0]
        near = ok & (np.abs(off) <= width * robust_std(off[ok]) + radius)
    return ok & ~near


def widened(uncertainty: Uncertainty, common_factor: float) -> Uncertainty:
    """With the variances that come through the markers multiplied."""
    return Uncertainty(uncertainty.own, common_factor * uncertainty.common, common_factor * uncertainty.whole)


def moved_warning(markers: Ints) -> list[str]:
    """A warning that names the markers that were left out."""
    if not len(markers):
        return []
    subject = f"Marker {listed(markers)} does" if len(markers) == 1 else f"Markers {listed(markers)} do"
    return [f"{subject} not keep step with the others and may have moved during the scan. The rest gave the result."]
