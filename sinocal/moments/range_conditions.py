"""The range conditions as a check: the markers' moment of order k is a polynomial of degree k.

In a parallel beam it is homogeneous in (cos α, sin α), and in a fan beam it is a polynomial in λ.
"""

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.beams.parallel import project_parallel
from sinocal.model import RangeCondition, Tracks
from sinocal.support.arrays import Floats, Mask, equal_steps

_LEAST_VIEWS = 6


def range_conditions(
    beam: Beam, tracks: Tracks, mass: Floats, ok: Mask, nominal: Floats | None
) -> tuple[RangeCondition, ...]:
    """Orders 0 to 3, over the markers that are seen together in most ok views. `nominal` is in radians."""
    seen = tracks.seen & ok[:, None]
    views, markers = ok, np.zeros(seen.shape[1], dtype=bool)
    for marker in np.argsort(-seen.sum(axis=0), kind="stable"):
        if (views & seen[:, marker]).sum() >= max(0.3 * ok.sum(), _LEAST_VIEWS):
            views, markers[marker] = views & seen[:, marker], True
    if not markers.any():
        return ()
    before, after = (u[views][:, markers] for u in (tracks.place[..., 0], _unshifted(beam, tracks)))
    assumed = equal_steps(beam.pose[:, Pose.STEPPED], views) if nominal is None else nominal
    scale, zeroth = max(float(np.sqrt(np.mean(after**2))), 1e-9), float(mass[views][:, markers].mean(axis=1).std())

    def misfit(u: Floats, stepped: Floats, order: int) -> float:
        basis, moments = _polynomials(beam, stepped[views], order), np.mean((u / scale) ** order, axis=1)
        return float(np.sqrt(np.mean((moments - basis @ np.linalg.lstsq(basis, moments)[0]) ** 2)))

    higher = (
        RangeCondition(k, misfit(before, assumed, k), misfit(after, beam.pose[:, Pose.STEPPED], k)) for k in (1, 2, 3)
    )
    return (RangeCondition(0, zeroth, zeroth), *higher)


def _unshifted(beam: Beam, tracks: Tracks) -> Floats:
    """Where the centres would lie on a detector that keeps still, and for a sample that turns, in a parallel beam."""
    if not beam.TURNS:
        return tracks.place[..., 0] - beam.pose[:, [Pose.SHIFT]]
    # A step across the rays, in the plane of the turn, that would move the shadow onto its centre.
    across = project_parallel(np.eye(2, beam.DIMENSIONS + 1).T, beam.pose[:, Pose.STEPPED])
    rate = (beam.derivatives()[1] @ across[:, None, :, None])[..., 0]
    step = np.sum(rate * (tracks.place - beam.project()), axis=2) / np.sum(rate**2, axis=2)
    return project_parallel(beam.points, beam.pose[:, Pose.STEPPED]) + step


def _polynomials(beam: Beam, stepped: Floats, order: int) -> Floats:
    """The functions (views, order + 1) that span the moment of this order."""
    powers = np.arange(order + 1)
    if beam.TURNS:
        return np.cos(stepped)[:, None] ** powers * np.sin(stepped)[:, None] ** powers[::-1]
    return (stepped[:, None] / max(np.abs(stepped).max(), 1e-9)) ** powers
