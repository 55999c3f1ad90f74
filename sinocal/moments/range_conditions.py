"""The range conditions as a check: the markers' moment of order k is a polynomial of degree k.

In a parallel beam it is homogeneous in (cos α, sin α), and in a fan beam it is a polynomial in λ.
"""

import numpy as np

from sinocal.beams.beam import Beam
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
    before, after = (u[views][:, markers] for u in (tracks.place[..., 0], beam.unshifted(tracks.place)))
    assumed = equal_steps(beam.pose[:, 0], views) if nominal is None else nominal
    scale, zeroth = max(float(np.sqrt(np.mean(after**2))), 1e-9), float(mass[views][:, markers].mean(axis=1).std())

    def misfit(u: Floats, stepped: Floats, order: int) -> float:
        basis, moments = beam.moment_basis(stepped[views], order), np.mean((u / scale) ** order, axis=1)
        return float(np.sqrt(np.mean((moments - basis @ np.linalg.lstsq(basis, moments)[0]) ** 2)))

    higher = (RangeCondition(k, misfit(before, assumed, k), misfit(after, beam.pose[:, 0], k)) for k in (1, 2, 3))
    return (RangeCondition(0, zeroth, zeroth), *higher)
