"""How far the balls' shadows are from round, which shows pixels that are not square."""

import numpy as np

from sinocal.detection.ball_fit import fit_balls
from sinocal.detection.spots import Patches, cut_patches
from sinocal.model import Centres, Exposure, Scan
from sinocal.support.arrays import peak_offset, robust_std, spread_indices

_VIEWS, _MOST_PER_VIEW, _LEAST_SHADOWS = 5, 10, 5
# The logarithms of the ratios that are tried.
_TRIED = np.linspace(-0.9, 0.9, 13)


def shadow_aspect(scan: Scan, exposure: Exposure, centres: Centres, radius: float) -> tuple[float, float] | None:
    """Their width over their height, and its std, from a few views. None if too few are seen."""
    holding, parts = np.unique(centres.view), []
    balls = np.column_stack([centres.column, np.asarray(centres.row), np.full(len(centres), radius)])
    for view in holding[spread_indices(len(holding), _VIEWS)].tolist():
        own = balls[centres.view == view]
        parts.append(cut_patches(scan.stored(view), exposure, own[:_MOST_PER_VIEW, :2], radius, own))
    patches = Patches.joined(parts)
    if len(patches.values) < _LEAST_SHADOWS:
        return None
    roundness = np.array([fit_balls(patches, radius, 3, oval=float(np.exp(oval))).roundness for oval in _TRIED])
    best, each = roundness[1:-1].argmax(axis=0) + 1, np.arange(roundness.shape[1])
    ovals = _TRIED[best] + peak_offset(*(roundness[best + side, each] for side in (-1, 0, 1))) * np.diff(_TRIED)[0]
    usual = float(np.median(ovals))
    return float(np.exp(usual)), float(np.exp(usual) * 1.25 * robust_std(ovals - usual) / np.sqrt(len(ovals)))
