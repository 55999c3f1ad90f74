"""The residuals in two bands: what drifts slowly along the scan, and what changes from view to view.

Noise has the same variance in both. A wrong model, a shadow's shape or the object behind it raise the slow band, which
does not average out over the views. Each band is therefore weighed by its own variance, as in Whittle's likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from sinocal.beams.beam import Beam, Pose
from sinocal.fitting.equations import shared_freedoms
from sinocal.fitting.evidence import Evidence
from sinocal.support.arrays import Floats, Ints, Mask
from sinocal.support.chance import variance_exceeds

# The slow band has this many cosines, or all that a short scan has.
_COSINES = 12
# Real noise is uneven: some directions of the residuals have up to this many times the variance of the rest.
UNEVEN = 1.5
# In 1/px²: less information than this does not measure a shadow's place.
_VAGUE = 0.1
# No shadow's place means anything more finely than this.
_FINEST_PX = 1e-3


@dataclass(frozen=True)
class Band:
    """A χ², and the degrees of freedom that it is spread over."""

    chi2: float
    freedoms: float

    @property
    def variance(self) -> float:
        return self.chi2 / self.freedoms if self.freedoms >= 1 else 1.0


@dataclass(frozen=True)
class Scatter:
    slow: Band
    fast: Band

    @property
    def whole(self) -> Band:
        return Band(self.slow.chi2 + self.fast.chi2, self.slow.freedoms + self.fast.freedoms)

    @property
    def drifts(self) -> bool:
        """Whether the slow band holds more than noise. A short scan has no other band to tell by."""
        slow, fast = self.slow, self.fast
        if min(slow.freedoms, fast.freedoms) < 1:
            return slow.freedoms >= 1
        return variance_exceeds(slow.variance / fast.variance / UNEVEN, slow.freedoms, fast.freedoms)

    @property
    def correlation(self) -> float:
        """How many views' residuals count as one."""
        return max(self.slow.variance / self.whole.variance, 1.0) if self.slow.freedoms >= 1 else 1.0

    @property
    def slow_share(self) -> float:
        """The share of the variance that is drift."""
        return (
            max(1 - self.fast.variance / self.whole.variance, 0.0) if self.fast.freedoms >= 1 and self.drifts else 0.0
        )


@dataclass(frozen=True, eq=False)
class Bands:
    """What all fits to one body of evidence share: its whitening, the numbers that each view `measures`, and the
    `orders` of the views in time and in angle.
    """

    whitening: Floats
    measures: Floats
    seen: Mask
    orders: tuple[Ints, ...]
    least_variance: float

    @classmethod
    def of(cls, beam: Beam, evidence: Evidence, used: Mask) -> "Bands":
        diagonal, views = evidence.diagonal, np.flatnonzero(used)
        if evidence.independent:
            whitening, measures = np.where(diagonal > 0, diagonal, np.inf) ** -0.5, np.sum(diagonal > 0, axis=1) * 1.0
        else:
            values, vectors = np.linalg.eigh(evidence.information)
            values = np.maximum(values, 0)
            whitening = (vectors / np.sqrt(values + _VAGUE)[:, None]) @ vectors.swapaxes(1, 2)
            measures = np.sum(values / (values + _VAGUE), axis=1)
        stepped = beam.pose[views, Pose.STEPPED]
        by_angle = views[np.argsort(np.mod(stepped - stepped[0], 2 * np.pi) if beam.TURNS else stepped, kind="stable")]
        least = _FINEST_PX**2 * float(np.median(diagonal[diagonal > 0]))
        return cls(whitening, measures * beam.DIMENSIONS, diagonal.max(axis=0) > 0, (views, by_angle), least)

    def scatter(self, beam: Beam, evidence: Evidence, spent: int) -> tuple[Scatter, ...]:
        """In each order. Beside the beam's, `spent` more parameters were fitted to all views together."""
        white = (
            self.whitening[..., None] * evidence.gradient
            if evidence.independent
            else self.whitening @ evidence.gradient
        )
        spare = float(np.maximum(self.measures - beam.pose_size, 0).sum())
        views, shared = len(self.orders[0]), shared_freedoms(beam, self.seen) + spent
        cosines = _COSINES if views > 2 * _COSINES else views
        slow_freedoms = spare * cosines / views
        # Parameters that all views share move the shadows slowly, unless the tracks are short.
        slow_freedoms -= shared * (1 if cosines == views else min(1, 0.75 * slow_freedoms / max(shared, 1)))
        freedoms = np.maximum([slow_freedoms, spare - shared - slow_freedoms], 0)
        scatters = []
        for order in self.orders:
            power = np.sum(fft.dct(white[order], axis=0, norm="ortho") ** 2, axis=(1, 2))
            chi2 = np.array([power[:cosines].sum(), power[cosines:].sum()]) + self.least_variance * freedoms
            scatters.append(Scatter(*map(Band, chi2.tolist(), freedoms.tolist())))
        return tuple(scatters)
