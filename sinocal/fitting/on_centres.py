"""Every view from centres alone: robust least squares, or the closed form as it stands."""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.fitting.adjust import OUTLIER, Adjusted, adjust, measured, redundancy
from sinocal.fitting.equations import Equations, Evidence, Prior, correlation_factor
from sinocal.fitting.fit import Findings, Fit, Judge, Solution
from sinocal.fitting.guide import guide_from
from sinocal.fitting.locate import TOLERANCE_STDS, Matcher, choose
from sinocal.fitting.start import Start
from sinocal.model import Markers, Options, Tracks
from sinocal.model.shadow import clearance
from sinocal.model.status import AMBIGUOUS, MISFIT, MISSING, OK
from sinocal.moments.factorise import factorise
from sinocal.support.arrays import Floats, Mask

# A residual under this share of a marker's radius is never worth a flag.
_NEGLIGIBLE = 0.02
# Fewer views cannot tell a marker that moved from chance.
_LEAST_VIEWS_TO_BLAME = 12


def fit_centres(start: Start, options: Options, judge: Judge, blur: float | None = None) -> Fit:
    """The fit that the options' method asks for. `blur` is that of the shadows, if they were seen."""
    return (ClosedForm if options.method == "moments" else LeastSquares)(start, options, judge, blur)


class LeastSquares(Fit):
    """Robust least squares, with every view that has enough centres."""

    def __init__(self, start: Start, options: Options, judge: Judge, blur: float | None) -> None:
        super().__init__(judge, start.detections.set_aside)
        self.start, self.options, self.blur = start, options, blur
        self._trusted, self._added = np.ones(len(start.beam.points), dtype=bool), np.zeros(start.beam.pose.shape)
        self._trials: dict[int, Adjusted] = {}
        self._look(start.polished(options))
        self.status = np.where(self.set_aside == "", np.where(start.solved, OK, MISSING), self.set_aside)

    def _look(self, adjusted: Adjusted) -> None:
        detections, seen = self.start.detections, adjusted.tracks.seen
        self.adjusted, self.beam = adjusted, adjusted.beam
        radius = np.fmax(detections.usual(detections.radius, self.start.slot), detections.size)
        far = np.linalg.norm(adjusted.residual, axis=2) > _NEGLIGIBLE * radius
        mass = (
            np.take_along_axis(detections.mass, self.start.slot, axis=1) / self.beam.stretch() ** self.beam.DIMENSIONS
        )
        mass = np.ma.masked_invalid(np.where(self.start.slot >= 0, mass, np.nan))
        in_field = (np.abs(self.beam.project()) < detections.half_size - 1.5 * radius[:, None]).all(axis=2)
        self.found = Findings(
            self.beam,
            visible=seen,
            failing=(adjusted.deviation > OUTLIER) & far,
            offset=adjusted.tracks.place - self.beam.project(),
            clearance=clearance(self.beam.project(), radius),
            radius=radius,
            # On a line, a centre that no marker explains casts doubt on a view.
            offered=np.maximum(seen.sum(axis=1), detections.seen.sum(axis=1) * (detections.dimensions == 1)),
            tried=detections.seen.sum(axis=1) > 0,
            noise_px=adjusted.noise_px,
            excess=adjusted.noise if detections.stated else None,
            # Tracks from a table may begin and end anywhere.
            due=in_field & np.isfinite(detections.mass).any() & self._trusted,
            present=self.start.slot >= 0,
            mass=(mass / np.ma.median(mass, axis=0)).filled(np.nan),
            strays=detections.seen.sum(axis=1) - np.sum(self.start.slot >= 0, axis=1),
            mass_std=2 * adjusted.tracks.std / radius,
        )

    def misfits_without(self) -> dict[int, float]:
        now, seen = self.adjusted, self.adjusted.tracks.seen
        if seen.any(axis=1).sum() < _LEAST_VIEWS_TO_BLAME:
            return {}
        typical = np.sum(np.minimum(now.deviation, 2 * OUTLIER) ** 2, axis=0) / np.maximum(seen.sum(axis=0), 1)
        self._trials = {int(j): self._without(j) for j in np.argsort(-typical)[: 1 if self._trusted.sum() > 8 else 3]}
        return {marker: (trial.noise / now.noise) ** 2 for marker, trial in self._trials.items()}

    def _without(self, marker: int) -> Adjusted:
        return adjust(self.beam, self.adjusted.tracks.only(np.arange(len(self._trusted)) != marker), steps=8)

    def leave_out(self, marker: int) -> None:
        self._trusted[marker] = False
        self._look(self._trials.get(marker) or self._without(marker))
        self._trials = {}

    def keep_only(self, markers: Mask) -> None:
        start, self._trusted = self.start, self._trusted[markers]
        beam = replace(self.beam, points=self.beam.points[markers])
        self.start = replace(start, beam=beam, slot=start.slot[:, markers], group=start.group[markers])
        self._look(self.start.polished(self.options))
        self.status = self.judge(self.found, self.set_aside)

    def evidence(self) -> Evidence:
        return self.adjusted.evidence().of_views(self.ok)

    def restrict(self, beam: Beam) -> None:
        self.start = replace(self.start, beam=beam)
        self._look(self.start.polished(self.options))

    def complete(self) -> None:
        if self.beam.DIMENSIONS == 1 and not self.beam.free.steady:
            self._place_anew()
        self.status = self.judge(self.found, self.set_aside)
        beam = self.beam.anchored(self.ok).of_balls(self.start.detections.size * (self.blur is not None))
        self._finish(beam, self.adjusted.tracks.only(self.found.good & self.ok[:, None]))

    def _place_anew(self) -> None:
        """Search the whole range for the views that the start left out or that do not fit."""
        beam, start, detections = self.beam, self.start, self.start.detections
        clean, kind = self.found.good.sum(axis=1), detections.kinds(start.slot)
        settled = clean >= np.maximum(detections.seen.sum(axis=1), beam.pose_size)
        if start.layout == "bars" and not np.array_equal(kind, start.group):
            kind[:] = -1
        guide = guide_from(beam, clean >= 3, self.options.abscissa(len(clean)))
        # Tracks that were followed through views in no order were matched by luck, which a search must confirm.
        settled &= guide is not None or not beam.searched or start.layout != "free" or (detections.marker >= 0).any()
        pose, slot = beam.pose.copy(), start.slot.copy()
        views = np.flatnonzero(~settled & detections.seen.any(axis=1))
        if len(views):
            tolerance = TOLERANCE_STDS * max(self.found.noise_px, _NEGLIGIBLE * detections.size / 2)
            matcher = Matcher(beam.with_pose(pose[views]), kind, tolerance)
            poses, cost, slots = matcher.candidates(detections.select(views), guide and guide.select(views))
            best, self._added[views], rivalled = choose(beam, poses, cost, max(2 * tolerance, 0.3 * detections.size))
            pose[views], slot[views] = poses[np.arange(len(views)), best], slots[np.arange(len(views)), best]
            self.set_aside[views[rivalled & (detections.seen[views].sum(axis=1) >= 3)]] = AMBIGUOUS
        slot = np.where(self._trusted & (self.set_aside == "")[:, None], slot, -1)
        self.start = replace(start, beam=beam.with_pose(pose), slot=slot)
        self._look(self.start.polished(self.options))

    def _finish(self, beam: Beam, tracks: Tracks) -> None:
        """With the outliers gone, the noise comes from the squares, which is more precise than from the median."""
        fit, spare = adjust(beam, tracks, self.prior), redundancy(beam, tracks.seen)
        if spare > 0:
            # Student's t has wider tails where the noise is known from few numbers.
            noise = fit.noise * np.sqrt(np.sum(fit.deviation**2) / spare) * (1 + 1.3 / spare)
            fit = replace(fit, noise=max(float(noise), 1e-9))
        self.adjusted, self.beam = fit, fit.beam

    def lean_on(self, beam: Beam, prior: Prior) -> None:
        self.prior = prior
        self._finish(beam, self.adjusted.tracks)

    def uncertainty(self) -> Uncertainty:
        fit = self.adjusted
        drift = correlation_factor(fit.residual / fit.tracks.std[..., None], self.beam, self.ok)
        return Equations(self.beam, fit.evidence(robust=False), self.prior).uncertainty(self.ok, drift)

    def solution(self) -> Solution:
        uncertainty = self.uncertainty()
        return self._solution(self.beam, replace(uncertainty, own=uncertainty.own + self._added))

    def _solution(self, beam: Beam, uncertainty: Uncertainty) -> Solution:
        start, detections, tracks, stretch = self.start, self.start.detections, self.adjusted.tracks, beam.stretch()
        usual_stretch = stretch[self.ok].mean(axis=0)
        radius = detections.usual(detections.radius, np.where(tracks.seen, start.slot, -1)) / usual_stretch
        markers = Markers(beam.points, radius, detections.usual(detections.height, start.slot), start.group)
        tracks = Tracks(tracks.place, self.adjusted.noise * tracks.std)
        return Solution(beam, self.status, uncertainty, tracks, markers, start.layout, self.found.mass, self.blur)


class ClosedForm(LeastSquares):
    """The closed form. Least squares only checks it, and its error bars include how far the two lie apart."""

    def __init__(self, start: Start, options: Options, judge: Judge, blur: float | None) -> None:
        self._left_out = np.where(start.solved, "", start.left_out)
        if start.layout == "free" and start.beam.searched:
            slot = np.where((start.slot < 0).any(axis=1, keepdims=True) & (start.beam.DIMENSIONS == 1), -1, start.slot)
            start = replace(start, beam=factorise(start.detections.tracks(slot)), slot=slot)
        super().__init__(start, options, judge, blur)

    def complete(self) -> None:
        start, usable = self.start, self.set_aside == ""
        self.set_aside[usable & self.found.failing.any(axis=1) & (self.beam.DIMENSIONS == 1)] = MISFIT
        self.set_aside = np.where(self.set_aside == "", self._left_out, self.set_aside)
        tried = start.solved | (self._left_out == MISFIT) | (not self.beam.searched)
        self.found = replace(self.found, tried=usable & tried)
        self.status = self.judge(self.found, self.set_aside)
        self._finish(self.beam, self.adjusted.tracks.only(self.ok[:, None]))

    def solution(self) -> Solution:
        best, closed = self.adjusted, self.start.beam.anchored(self.ok)
        uncertainty = Equations(best.beam, best.evidence(robust=False)).uncertainty(self.ok)
        bias: Floats = closed.pose - best.beam.pose
        bias[:, 0] = closed.apart(closed.pose[:, 0], best.beam.pose[:, 0])
        bias = closed.without_gauge(bias[..., None], self.ok)[..., 0]
        biased = measured(closed, best.tracks).noise_px > 3 * best.noise_px + _NEGLIGIBLE * self.start.detections.size
        return replace(self._solution(closed, replace(uncertainty, own=uncertainty.own + bias**2)), biased=biased)
