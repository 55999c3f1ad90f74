"""The range conditions as a check: the markers' moment of order k is a polynomial of degree k.

In a parallel beam it is homogeneous in (cos α, sin α), and in a fan beam it is a polynomial in λ.
"""

import numpy as np

from sinocal.arrays import Floats, equal_steps
from sinocal.calibration import RangeCondition
from sinocal.solvers.models import Fan, Spatial
from sinocal.solvers.solution import Solution

_LEAST_VIEWS = 6


def range_conditions(solution: Solution, nominal: Floats | None) -> tuple[RangeCondition, ...]:
    """Orders 0 to 3, over the markers that are seen together in most ok views. `nominal` is in radians."""
    model, seen = solution.model, solution.tracks.seen & solution.ok[:, None]
    views, markers = solution.ok, np.zeros(seen.shape[1], dtype=bool)
    for marker in np.argsort(-seen.sum(axis=0), kind="stable"):
        if (views & seen[:, marker]).sum() >= max(0.3 * solution.ok.sum(), _LEAST_VIEWS):
            views, markers[marker] = views & seen[:, marker], True
    if not markers.any():
        return ()
    place, pose = solution.tracks.place[views][:, markers], model.pose[views]
    before, after = place[..., 0], place[..., 0] - pose[:, 1:2]
    if isinstance(model, Spatial):
        tilt = model.tilt + pose[:, 3:4]
        after = (after * np.cos(tilt) - (place[..., 1] - pose[:, 2:3]) * np.sin(tilt)) / np.exp(pose[:, 4:])
    assumed = (equal_steps(model.pose[:, 0], views) if nominal is None else nominal)[views]
    fan, scale = isinstance(model, Fan), max(float(np.sqrt(np.mean(after**2))), 1e-9)
    zeroth = np.nan if solution.mass is None else float(solution.mass[views][:, markers].mean(axis=1).std())
    return (
        RangeCondition(0, zeroth, zeroth),
        *(
            RangeCondition(k, _misfit(before / scale, assumed, k, fan), _misfit(after / scale, pose[:, 0], k, fan))
            for k in (1, 2, 3)
        ),
    )


def _misfit(u: Floats, pose: Floats, order: int, fan: bool) -> float:
    powers = np.arange(order + 1)
    if fan:
        basis = (pose[:, None] / max(np.abs(pose).max(), 1e-9)) ** powers
    else:
        basis = np.cos(pose)[:, None] ** powers * np.sin(pose)[:, None] ** powers[::-1]
    moments = np.mean(u**order, axis=1)
    return float(np.sqrt(np.mean((moments - basis @ np.linalg.lstsq(basis, moments)[0]) ** 2)))
