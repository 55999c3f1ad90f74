"""What moves shadows beyond any geometry, as terms of the model. Each term has the size that its prior expects."""

import numpy as np

from sinocal.beams.beam import Beam
from sinocal.fitting.equations import Equations, free_derivatives
from sinocal.fitting.fit import Fit
from sinocal.model.hypothesis import DEFORMATION, DISTORTION, OBLONG_PIXELS, Effect
from sinocal.support.arrays import Floats

# As shares of a shadow's distance from the middle, at the detector's edge.
_DISTORTION, _OBLONG, _SWELLING = 0.02, 0.1, 0.02
SLIP_PX = 10.0


def motions(effect: Effect, place: Floats, half_size: Floats) -> Floats:
    """The terms (views, points, D, n) of an effect that depends on a shadow's place, and on the time, alone."""
    reach, dimensions = float(half_size.max()), place.shape[2]
    # Beyond the detector a polynomial says nothing.
    x = np.clip(place / reach, -1.5, 1.5)
    if effect == DISTORTION:
        # Any smooth warp, up to the third order.
        u, w = x[..., 0], x[..., -1]
        powers = [u ** (order - k) * w**k for order in (2, 3) for k in range(order + 1 if dimensions == 2 else 1)]
        return _DISTORTION * reach * np.concatenate([p[..., None, None] * np.eye(dimensions) for p in powers], axis=3)
    if effect == OBLONG_PIXELS:
        return _OBLONG * reach * np.stack([x * [1, -1], x[..., ::-1]], axis=3)
    assert effect == DEFORMATION
    time = np.linspace(-1, 1, len(place))[:, None, None]
    return _SWELLING * reach * np.stack([x * time, x * time**2], axis=3)


def slip_motions(beam: Beam, marker: int, view: int) -> Floats:
    """The terms of a marker that lies elsewhere from this view on."""
    by_point = beam.derivatives()[1]
    slipped = np.zeros(by_point.shape)
    slipped[view:, marker] = SLIP_PX * by_point[view:, marker]
    return slipped


def slip_view(fit: Fit, marker: int) -> int:
    """The view from which a step of this free marker explains most, by Rao's score test at every view."""
    beam, evidence = fit.beam, fit.estimate.evidence
    (by_view, by_point), size = free_derivatives(beam), len(beam.POSE)
    own, _, covariance = Equations(beam, evidence, fit.prior).reduced()
    # The marker's pull on each shadow, less what the view's pose would take up.
    pull = evidence.weigh(slip_motions(beam, marker, 0) / SLIP_PX)
    taken = own @ np.einsum("vmdp,vmda->vpa", by_view[..., :size], pull)
    pull = pull - evidence.weigh(by_view[..., :size] @ taken[:, None])
    with_points = np.einsum("vmda,vmdb->vamb", pull, by_point)
    with_common = np.einsum("vmda,vmdc->vac", pull, by_view[..., size:])
    coupling = np.concatenate([with_points.reshape(*with_common.shape[:2], -1), with_common], axis=2).cumsum(axis=0)
    information = with_points[:, :, marker].cumsum(axis=0) - coupling @ covariance @ coupling.swapaxes(1, 2)
    information += np.eye(by_point.shape[3]) * (SLIP_PX**-2 + 1e-6 * np.abs(information).max())
    gradient = np.einsum("vda,vd->va", by_point[:, marker], evidence.gradient[:, marker]).cumsum(axis=0)
    gain = np.sum(gradient * np.linalg.solve(information, gradient[..., None])[..., 0], axis=1)
    return int(np.argmax(gain[:-1])) + 1
