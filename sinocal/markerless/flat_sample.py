"""The initial estimate for a flat sample that is tilted to both sides, as in electron tomography.

From one view to the next it is stretched across the axis by the ratio of the cosines (Guckenberger, Ultramicroscopy 9,
1982). So each view is nearly an affine image of its neighbour, which is fitted after Lucas and Kanade (1981). The
direction of the stretch gives the axis' tilt, and the maps carry one point of the sample through all views.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sinocal.markerless.moves import axes_of, derivative
from sinocal.markerless.neighbours import SIZE, neighbouring_detail, register
from sinocal.markerless.views import Views
from sinocal.markerless.weights import cauchy_weights, faded
from sinocal.support.arrays import Floats

# A flat sample may lean by these angles. Other shapes are off its stretch by more than this share.
_LEANS, _MOST_GAP = np.radians(np.linspace(-25, 25, 26)), 0.35
# In pixels: the detail that is matched lies between this standard deviation and this window.
_FINE, _COARSE = 0.7, 7
_STEPS = 10
# No map stretches or shears by more than this.
_MOST_STRETCH = 0.4


def follow_flat_sample(views: Views, angle: Floats, tilt: float) -> tuple[float, Floats] | None:
    """The axis' tilt, and one point's path (views, 2) across and along the axis. None if the sample is not flat."""
    facing = np.maximum(np.cos(angle - (angle[0] + angle[-1]) / 2 - _LEANS[:, None]), 0.05)
    stretches = facing[:, 1:] / facing[:, :-1] - 1
    level = stretches[len(_LEANS) // 2]
    across = np.append(axes_of(tilt)[0], 0)
    maps = np.eye(3) + level[:, None, None] * np.outer(across, across)
    first, second = neighbouring_detail(views, angle)
    steps = register(first, second.warped(maps)).steps
    maps[:, :2, 2] = np.einsum("pij,pj->pi", maps[:, :2, :2], steps)
    maps = _refined(_isotropic_detail(views), maps)
    # Whatever lies deeper or nearer moves across the axis too, and nothing moves along it.
    gradients = maps[:, :2, :2] - np.eye(2)
    sizes = np.linalg.norm(gradients, axis=(1, 2))
    typical = gradients / np.maximum(sizes, np.median(sizes) + 1e-30)[:, None, None]
    direction = np.linalg.eigh(np.einsum("pij,pkj->ik", typical, typical))[1][:, 1]
    gaps = np.abs(direction @ gradients @ direction - stretches)
    if np.median(gaps, axis=1).min() > _MOST_GAP * np.median(np.abs(level)):
        return None
    path = np.tile([0.0, 0.0, 1.0], (len(angle), 1))
    for view in range(len(angle) // 2, len(angle) - 1):
        path[view + 1] = maps[view] @ path[view]
    for view in reversed(range(len(angle) // 2)):
        path[view] = np.linalg.solve(maps[view], path[view + 1])
    tilt = float(-np.arctan(direction[1] / direction[0]))
    return tilt, path[:, :2] @ axes_of(tilt).T


def _isotropic_detail(views: Views) -> Views:
    """With little weight on strong features, such as ice on the sample's face, which lie at another depth."""
    small = views.binned(*SIZE[True])
    aspect = np.array([0, small.pixel / small.row_height, 1])
    detail = ndimage.gaussian_filter(small.values, _FINE * aspect, truncate=3)
    detail -= ndimage.uniform_filter(detail, (_COARSE * aspect // 2 * 2 + 1).astype(int))
    weights = cauchy_weights(ndimage.uniform_filter(detail**2, (1, 9, 9)), faded(small.weights, 4, 4))
    return replace(small, values=detail, weights=weights**2)


def _refined(detail: Views, maps: Floats) -> Floats:
    """The maps (views − 1, 3, 3) that take each view's places to the next one's."""
    scale = np.array([detail.width, detail.width, 1.0])
    places = (np.stack(np.broadcast_arrays(detail.u, detail.w[:, None], 1.0)) / scale[:, None, None]).astype(np.float32)
    fixed = detail.select(slice(-1)).warped(np.tile(np.eye(3), (len(maps), 1, 1)))
    for _ in range(_STEPS):
        moving = detail.select(slice(1, None)).warped(maps)
        weights = np.minimum(fixed.weights, moving.weights)
        mean = (fixed.values + moving.values) / 2
        slopes = np.stack([derivative(mean, 2, detail.pixel), derivative(mean, 1, detail.row_height)], axis=1)
        design = ((slopes * weights[:, None])[:, :, None] * places).reshape(len(maps), 6, -1)
        normal = (design @ design.swapaxes(1, 2)).astype(float)
        normal += (1e-4 * normal[:, 2:3, 2:3] + 1e-30) * np.eye(6)
        step = np.linalg.solve(normal, design @ ((fixed.values - moving.values) * weights).reshape(len(maps), -1, 1))
        maps[:, :2] += maps[:, :2, :2] @ (step.reshape(-1, 2, 3) / scale)
        maps[:, :2, :2] = np.eye(2) + np.clip(maps[:, :2, :2] - np.eye(2), -_MOST_STRETCH, _MOST_STRETCH)
    return maps
