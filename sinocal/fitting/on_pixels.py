"""Maximum likelihood on the images: every view's pose, and the markers' places, sizes and blur."""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Beam, Uncertainty
from sinocal.detection.noise import Sinogram
from sinocal.detection.shadows import MarkerModel
from sinocal.detection.shapes import Shapes
from sinocal.fitting.equations import Equations, Evidence, Prior, correlation_factor
from sinocal.fitting.fit import Findings, Fit, Judge, Solution
from sinocal.fitting.guide import FAR_ANGLE, guide_from
from sinocal.fitting.likelihood import Views, fit_shapes, shadows_of
from sinocal.fitting.residuals import residuals, robust, tested
from sinocal.fitting.rivals import decide, flat_views, scan_flat, with_mirrors
from sinocal.fitting.search import LOOSE_GRIP, grip, search
from sinocal.fitting.start import Start
from sinocal.model import Markers, Options, Tracks
from sinocal.model.shadow import clearance
from sinocal.model.status import AMBIGUOUS, MISSING, MOVED, OK
from sinocal.support.arrays import Floats, Ints, Mask, spread_indices
from sinocal.support.errors import CalibrationError

_SHAPE_VIEWS = 32
_MOST_ROUNDS = 6
# A step of this share of a marker's radius needs no new look at the pixels.
_SMALL_STEP = 0.03
_GHOST = 0.3
_LEFT_OVER = 15
# How far an overlap can mislead where shadows do not add up: in pixels, or for opaque ones in radii.
_OVERLAP_SLACK = 0.25
_OVERLAP_DOUBT = {False: 0.2, True: 0.4}
# Residuals within this factor of the noise leave no marker to blame.
_EXPLAINED = 1.5
# The same object lies behind a marker in many views, so its pull stops averaging out after about this many.
_INDEPENDENT_VIEWS = 60
# The background's stiffness is fitted to the same pixels, which understates a variance by about this factor.
_ADAPTATION = 1.15
# And by this one, where the shadows' shape is learnt from them too.
_LEARNT = 1.5


class PixelFit(Fit):
    """Searches each view of a sinogram, from a start in some of them, and then fits all together."""

    def __init__(self, sinogram: Sinogram, lesson: MarkerModel, start: Start, options: Options, judge: Judge) -> None:
        super().__init__(judge, np.full(sinogram.views, "", dtype=object))
        self.sinogram, self.length, self.layout = sinogram, lesson.length, start.layout
        beam, kind = start.polished(options, steps=20).beam, _kinds(start, lesson)
        pose = np.zeros((sinogram.views, len(beam.POSE)))
        solved = np.isin(range(sinogram.views), start.detections.view[start.solved])
        pose[start.detections.view] = beam.pose
        if not beam.searched:
            pose[:, 0] = options.abscissa(sinogram.views)
        beam = beam.with_pose(pose)
        shapes = _own_shapes(sinogram, lesson.shapes.select(kind), self.length, beam, solved)
        real = _real_markers(shapes, lesson.shapes.select(kind), beam)
        beam, kind = replace(beam, points=beam.points[real]), kind[real]
        self.shapes, self.group = shapes.select(real), start.group[real]
        guide = guide_from(beam, solved, options.abscissa(sinogram.views))
        poses = search(sinogram, lesson, beam, kind, guide)
        poses = poses if guide else with_mirrors(beam, poses, self.shapes.radius)
        best, self._added, rivalled = decide(sinogram, beam, self.shapes, self.length, poses, guide)
        self.set_aside[np.isnan(best[:, 0])], self.set_aside[rivalled] = MISSING, AMBIGUOUS
        best[:, 0] = best[:, 0] if beam.searched else pose[:, 0]
        self._begin(beam.with_pose(np.nan_to_num(best)))

    def _begin(self, beam: Beam) -> None:
        self.radius: Floats = self.shapes.radius * np.median(beam.stretch(), axis=0)
        self.views = Views(self.sinogram, np.arange(self.sinogram.views), beam, self.shapes, self.length)
        self._settle(beam, (0, None, 2))
        self.status = np.where(self.set_aside == "", OK, self.set_aside)
        self._look()
        self._climb()

    @property
    def _additive(self) -> bool:
        """Whether overlapping shadows simply add up. Fringes interfere, and opaque shadows hide one another."""
        return not (self.sinogram.opaque or any(self.shapes.detail))

    def _settle(self, beam: Beam, plan: tuple[int | None, ...]) -> None:
        self.beam, self._evidence = self.views.settle(beam, plan)
        self.mass, self.mass_std = self.views.masses(self.beam)
        self._strays = np.zeros(len(self.mass), dtype=int)
        if not self._additive:
            touching = clearance(self.beam.project(), self.radius + 1) < 1
            self._evidence = self._evidence.loosened(
                (touching * _OVERLAP_SLACK * (self.radius if self.sinogram.opaque else 1)) ** 2
            )
            self.mass = np.where(touching, 1.0, self.mass)
            # With the masses silent, only the pixels show a shadow left over, unless the background has adapted.
            plain = Views(self.sinogram, np.arange(self.sinogram.views), self.beam, self.shapes, self.length)
            misfit = plain.profile(self.beam)[0]
            self._strays = (misfit > _LEFT_OVER * np.median(misfit)).astype(int)

    def _look(self) -> None:
        self.residuals = found = residuals(self.beam, self._evidence, self.radius, self.ok)
        visible, failing = tested(found, self.mass, self.mass_std, self.radius)
        self.found = Findings(
            self.beam,
            visible,
            failing,
            offset=found.alone[..., None],
            clearance=clearance(self.beam.project(), self.radius),
            radius=self.radius,
            offered=visible.sum(axis=1) * (visible & ~failing).any(axis=1),
            tried=np.ones(len(visible), dtype=bool),
            noise_px=float(np.median(found.std)),
            excess=found.noise,
            due=visible,
            present=self.mass > 0.5,
            mass=self.mass,
            mass_std=self.mass_std,
            strays=self._strays,
            additive=self._additive,
        )
        self.status = self.judge(self.found, self.set_aside)

    def evidence(self) -> Evidence:
        return robust(self._evidence, self.residuals).of_views(self.ok)

    def _climb(self) -> None:
        """Joint steps, each followed by a new look at the pixels unless it was small."""
        for _ in range(_MOST_ROUNDS):
            before, robust_evidence = self.beam.project(), self.evidence()
            self.beam = self.beam.anchored(self.ok)
            # The evidence is a parabola in the shadows' places, so the fit can climb it without the pixels.
            for _ in range(10):
                weighed = robust_evidence.carried(self.beam.project() - before)
                flat = flat_views(self.beam, weighed)
                pose_step, shared_step, promise = Equations(self.beam, weighed, self.prior).step(1e-9)
                if flat.any():
                    limit = (
                        np.append(1 / self.beam.leverage(), np.ones(pose_step.shape[1] - 1))
                        * 0.1
                        * self.views.stride_px
                    )
                    pose_step[flat] = np.clip(pose_step[flat], -limit, limit)
                self.beam = self.beam.moved(pose_step, shared_step)
                if promise < 1 + 4 * flat.sum():
                    break
            motion = self.beam.project() - before
            small = np.quantile(np.abs(motion[self.ok, :, 0]) / self.radius, 0.99) < _SMALL_STEP
            self._evidence = self._evidence.carried(motion)
            if not small:
                self._settle(self.beam, (1,))
            self._look()
            if small:
                return

    def misfits_without(self) -> dict[int, float]:
        if self.residuals.noise < _EXPLAINED:
            return {}
        evidence, live = self._evidence.of_views(self.set_aside == ""), np.flatnonzero(self.found.visible.any(axis=0))
        markers = np.arange(len(self.radius))

        def misfit(marker: int) -> float:
            rest = evidence.loosened(np.tile(1e4 * (markers == marker), (len(self.status), 1)))
            whole = np.sum(rest.score * np.linalg.solve(rest.information + 0.1 * np.eye(len(markers)), rest.score))
            spare = len(live) - self.beam.pose_size - (marker >= 0)
            return float(whole - Equations(self.beam, rest).step(1e-9)[2]) / max(spare, 1)

        with_all = misfit(-1)
        return {int(marker): misfit(int(marker)) / with_all for marker in live}

    def leave_out(self, marker: int) -> None:
        """Mask the pixels in which it could be after a slip of a few radii, and set aside the views this spoils."""
        shadows = shadows_of(self.beam, self.shapes, self.sinogram.columns)
        column, reach = shadows.column[:, [marker]], 2 * shadows.radius[:, [marker]] + 6
        hidden = np.sum(np.abs(shadows.column - column) < reach + shadows.radius / 2, axis=1)
        weight = self.sinogram.weight * (np.abs(np.arange(self.sinogram.columns) - column) > reach)
        self.sinogram = replace(self.sinogram, weight=weight)
        self.set_aside[(hidden > 2) | ((hidden > 1) & (len(self.shapes) - hidden < 4))] = MOVED
        self._begin(self.beam)

    def keep_only(self, markers: Mask) -> None:
        self.shapes, self.group = self.shapes.select(np.flatnonzero(markers)), self.group[markers]
        self._begin(replace(self.beam, points=self.beam.points[markers]))

    def restrict(self, beam: Beam) -> None:
        self._begin(beam)

    def complete(self) -> None:
        """The search has already taken on every view."""

    def lean_on(self, beam: Beam, prior: Prior) -> None:
        self.shapes = self.views.shapes = self.shapes.reframed(self.beam.pose[self.ok, 0], beam.pose[self.ok, 0])
        self.beam, self.prior = beam, prior
        self._climb()

    def uncertainty(self) -> Uncertainty:
        drift = correlation_factor(np.clip(np.nan_to_num(self.residuals.deviation), -4, 4), self.beam, self.ok)
        equations = Equations(self.beam, self.evidence(), self.prior)
        found = equations.uncertainty(self.ok, drift + self.ok.sum() / _INDEPENDENT_VIEWS)
        return replace(found, own=found.own * _ADAPTATION * (1 if self._additive else _LEARNT))

    def solution(self) -> Solution:
        beam, found, uncertainty, shapes = self.beam, self.residuals, self.uncertainty(), self.shapes
        # The centres that the pictures fix on their own.
        fixed = self.found.good & (found.std < 0.25 * self.radius) & self.ok[:, None]
        tracks = Tracks(beam.project() + found.offset[..., None], found.std).only(fixed)
        uncertainty.own[:] += self._added
        coincide = grip(beam, self.found.clearance > 0.25) < 0.02
        flat = np.flatnonzero((flat_views(beam, self._evidence) | (beam.searched & coincide)) & self.ok)
        if len(flat) and not beam.free.steady:
            far = max(FAR_ANGLE, 10 * float(np.sqrt(np.median(uncertainty.own[self.ok, 0]))))
            beam.pose[flat], uncertainty.own[flat], torn = scan_flat(
                self.sinogram, flat, beam.with_pose(beam.pose[flat]), shapes, self.length, found.noise, far
            )
            self.set_aside[flat[torn]] = AMBIGUOUS
        if beam.searched and not self._additive:
            # Where only overlaps fix the angle, it is known to a share of a radius, whatever their pixels promise.
            share = _OVERLAP_DOUBT[self.sinogram.opaque] * (grip(beam, self.found.clearance >= 1) < LOOSE_GRIP)
            uncertainty.own[:, 0] += (share * np.median(self.radius) / beam.leverage()) ** 2
        status = self.judge(self.found, self.set_aside)
        markers = Markers(beam.points, shapes.radius, shapes.height, self.group)
        return Solution(beam, status, uncertainty, tracks, markers, self.layout, self.mass, shapes.blur)


def _kinds(start: Start, lesson: MarkerModel) -> Ints:
    """The lesson's kind of shadow that each marker most often casts. A detection has its kind's height."""
    height = np.take_along_axis(start.detections.height, start.slot, axis=1)
    return ((height[..., None] == lesson.shapes.height) & (start.slot >= 0)[..., None]).sum(axis=0).argmax(axis=1)


def _own_shapes(sinogram: Sinogram, shapes: Shapes, length: float, beam: Beam, solved: Mask) -> Shapes:
    """Each marker's own shape, and the blur, from some of the solved views."""
    views = np.flatnonzero(solved)[spread_indices(int(solved.sum()), _SHAPE_VIEWS)]
    beam = beam.with_pose(beam.pose[views])
    shapes = replace(shapes, radius=shapes.radius / beam.stretch().mean(axis=0))
    return fit_shapes(sinogram, views, beam, shapes, length)


def _real_markers(shapes: Shapes, usual: Shapes, beam: Beam) -> Ints:
    """All but those whose fitted shadow has all but vanished: a real marker's edge had passed for them."""
    real = shapes.height * shapes.radius > _GHOST * usual.height * usual.radius
    if real.sum() < beam.free.least_markers or real.mean() < 0.5:
        raise CalibrationError(
            "No markers were found that stay where their layout puts them. One may have slipped, or the shadows may be "
            "features of the object. Give the markers' --radius, and --angles if the views are not in order."
        )
    # A marker that the rig lists is there, however faint.
    return np.flatnonzero(real | (beam.chain() is not None))
