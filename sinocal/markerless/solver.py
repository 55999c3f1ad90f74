"""Newton's method on the posterior, for any set of residual models, and the errors of its result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinocal.beams.axis import sinusoids
from sinocal.beams.cone import Cone
from sinocal.markerless.moves import Move, angles_of, moved, per_pixel
from sinocal.markerless.parameters import Parameter, Prior, modes_with
from sinocal.markerless.posterior import Posterior, Test
from sinocal.markerless.reprojection import Reprojection
from sinocal.markerless.sandwich import ResidualModel
from sinocal.support.arrays import Floats

# In pixels of the views: no measured scan is consistent to less than this, so no error bar is smaller.
FLOOR = 0.05
# A step is the last if it is below this share of the error, and below so many pixels of the views.
_SETTLED, _SHORT = 0.7, 0.15


@dataclass(frozen=True, eq=False)
class Fit:
    """The beam at the posterior's peak, with variances and with the `tests` of what may be held.

    `miss` is each view's reprojection error, and `across` its part across the axis. `own` (views, moves) is that of
    each move about its mean. `common` is the mean's, which for the shifts across the axis is the rotation centre.
    """

    beam: Cone
    free: Parameter
    miss: Floats
    across: Floats
    own: Floats
    common: Floats
    tests: list[Test]
    gain: float

    @property
    def held(self) -> list[Test]:
        return [test for test in self.tests if test.parameter not in self.free]

    @property
    def error_px(self) -> float:
        """The usual reprojection error, if what is held is right."""
        return float(np.sqrt(np.median(self.miss)))

    @property
    def across_px(self) -> float:
        """Its part across the axis."""
        return float(np.sqrt(np.median(self.across)))

    @property
    def held_px(self) -> float:
        """What the held parameters are likely to add."""
        return float(np.sqrt(sum(test.probability * test.error_px**2 for test in self.held)))


def solve(
    models: Sequence[ResidualModel], prior: Prior, beam: Cone, free: Parameter, held: Parameter, most_steps: int
) -> Fit:
    """Step until the beam has settled. The `held` parameters are only tested."""
    reprojection, pixel = Reprojection.of(beam, prior.views), prior.views.pixel
    reach = min(model.reach for model in models)
    taken: Floats = np.zeros((len(beam.pose), len(Move)))
    stride = 1.0
    for _ in range(most_steps):
        modes = prior.modes(beam, free, held)
        found = [part for model in models if (part := model.linearised(beam, modes))]
        # The held modes' equations stay out of the estimate. The noise in their curvature would pass for information.
        own = [part.of(modes_with(modes, free)) for part in found]
        posterior = Posterior(own, [group for group in modes if group.parameter in free], prior, free)
        step, draws = posterior.step, posterior.draws()
        size = reprojection.rms(step)
        undoes_the_last = reprojection.rms(step + taken) < size / 2
        if undoes_the_last:
            stride /= 2
        taken = step * min(stride, reach / (size + 1e-30))
        beam = moved(beam, taken)
        error = np.sqrt(reprojection.squares(draws).mean())
        if stride * size < min(_SETTLED * max(error, FLOOR * pixel), _SHORT * pixel):
            break
    # The last step was not checked, so its length counts as an error too.
    draws = np.concatenate([draws, step[None], posterior.disagreement()])
    floor = (FLOOR * pixel * per_pixel(prior.views.width)) ** 2
    return Fit(
        beam,
        free,
        reprojection.squares(draws) + floor[Move.ACROSS],
        reprojection.squares(draws, across_only=True) + floor[Move.ACROSS],
        np.sum((draws - draws.mean(axis=1, keepdims=True)) ** 2, axis=0) + floor,
        np.sum(common_part(draws, beam) ** 2, axis=0) + floor,
        (Posterior(found, modes, prior, free) if held else posterior).tests(reprojection),
        posterior.gain,
    )


def common_part(steps: Floats, beam: Cone) -> Floats:
    """(…, moves): the means of steps over the views, and for the shifts across the axis the rotation centre."""
    common = steps.mean(axis=-2)
    common[..., Move.ACROSS] = steps[..., Move.ACROSS] @ centre_weights(beam)
    return np.asarray(common)


def centre_weights(beam: Cone) -> Floats:
    """The weight of each view's shift in the rotation centre, by a least-squares fit of a sinusoid."""
    return np.asarray(np.linalg.pinv(sinusoids(angles_of(beam)))[0])
