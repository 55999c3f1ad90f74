"""A fit: what the score and the verdict get, whether it was made on centres or on pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.fitting.equations import Equations
from sinocal.fitting.evidence import NO_PRIOR, Prior
from sinocal.fitting.scatter import Bands, Scatter
from sinocal.fitting.solver import Estimate
from sinocal.fitting.start import Start
from sinocal.model import Cause, Markers, NoFitError, Tracks
from sinocal.model.hypothesis import Effect
from sinocal.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Findings:
    """What the data say of each shadow, as (views, markers).

    A shadow is `visible` if it was measured or would have been, and then `failing` if it is absent or an outlier.
    It is `due` if a true marker's would have been detected, and `present` if it was. `offset` (…, D) is how far off it
    lies, or NaN, and `std` how well its place is known, both in pixels. `clearance` is under 1 where it touches
    another. `mass` is its own over its marker's usual one, or NaN. `radius` is each marker's shadow's.

    Per view, `offered` counts the shadows that could have served, and `strays` those that no marker explains.
    `excess` is the residuals' size over the stated noise, if any was stated.
    """

    visible: Mask
    failing: Mask
    due: Mask
    present: Mask
    offset: Floats
    std: Floats
    clearance: Floats
    mass: Floats
    mass_std: Floats
    radius: Floats
    offered: Ints
    strays: Ints
    excess: float | None

    @property
    def good(self) -> Mask:
        return self.visible & ~self.failing

    def inlier_views(self, beam: Beam, candidates: Mask) -> Mask:
        """The candidates in which enough shadows agree, and two more for each further one that does not."""
        needed, good, bad = shadows_needed(beam), self.good.sum(axis=1), self.failing.sum(axis=1)
        inliers = candidates & (good >= needed + 2 * bad - (bad > 0)) & ((good > needed) | (self.offered <= needed + 1))
        if inliers.sum() < 3:
            raise NoFitError(Cause.NOT_RIGID, "fewer than three views confirm the best layout")
        return np.asarray(inliers)


def shadows_needed(beam: Beam) -> int:
    """A view needs a number to spare as a check, unless its angle is given."""
    return -(-(beam.pose_size + (beam.POSE[0] in beam.free)) // beam.DIMENSIONS)


@dataclass(frozen=True, eq=False)
class Observations:
    """What was measured, and by which views and markers. Fits that differ in one thing only share this.

    The `used` views are the inliers among those that were `tried`. A `torn` view has two poses that fit alike, and a
    `hidden` one lies behind a marker that `moved`. `dropped` candidates did not behave as markers. `tracks` are the
    centres, and `start` matches them to the detections, `enlarged` if it has markers or views that this fit's lacked.

    Beyond the parabola, a view's other peaks have `added` variances (views, P), and its posterior may have been
    `scanned` (NaN if not). `inflation` holds a factor on each view's own variance, and how many more views' errors
    count as one.
    """

    found: Findings
    bands: Bands
    tracks: Tracks
    markers: Markers
    start: Start
    blur: float | None
    tried: Mask
    used: Mask
    torn: Mask
    hidden: Mask
    moved: tuple[int, ...]
    dropped: int
    added: Floats
    scanned: Floats | None = None
    inflation: tuple[float, float] = (1.0, 0.0)
    enlarged: bool = False


@dataclass(frozen=True)
class Slip:
    """A marker lies `size_px` elsewhere from this view on."""

    marker: int
    view: int
    size_px: float


@dataclass(frozen=True, eq=False)
class Fit:
    """`variance` is the factor on the evidence's own that this fit leaves. The terms belong to the `effects`, each with
    its slice of them. A `closed_form` is the result where least squares only checks it.
    """

    observed: Observations
    estimate: Estimate
    prior: Prior = NO_PRIOR
    variance: float = 1.0
    effects: tuple[tuple[Effect, slice], ...] = ()
    slips: tuple[Slip, ...] = ()
    closed_form: Beam | None = None

    @property
    def beam(self) -> Beam:
        return self.estimate.beam

    @cached_property
    def scatters(self) -> tuple[Scatter, ...]:
        """In order of time, and of angle. A nominal value counts as one more measurement."""
        spent = len(self.estimate.terms.size) - self.prior.measurements
        return self.observed.bands.scatter(self.beam, self.estimate.evidence, spent)

    @property
    def scatter(self) -> Scatter:
        """In the order in which the residuals drift most."""
        return max(self.scatters, key=lambda scatter: scatter.slow.chi2)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The variances that the residuals show. What comes through the markers is raised by their drift."""
        observed, (own_factor, more_views) = self.observed, self.observed.inflation
        evidence = self.estimate.evidence.scaled(1 / self.variance)
        known = Equations(self.beam, evidence, self.prior, self.estimate.terms).uncertainty(observed.used)
        own, factor = own_factor * known.own, self.scatter.correlation + more_views
        size = min(own.shape[1], observed.added.shape[1])
        if observed.scanned is not None and not self.beam.free.steady:
            own[:, :size] = np.where(np.isnan(observed.scanned[:, :size]), own[:, :size], observed.scanned[:, :size])
        own[:, :size] += observed.added[:, :size] * (own[:, :size] > 0)
        return Uncertainty(own, factor * known.common, factor * known.whole)
