"""Maximum likelihood on the images: every view's pose, and the markers' places, sizes and blur."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.arrays import Floats, Ints, Mask, spread_indices
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import Picture, Shapes, improve_shapes
from sinocal.detection.shadows import Lesson
from sinocal.errors import CalibrationError
from sinocal.options import Options
from sinocal.refine.rivals import decide, flat_views, scan_flat
from sinocal.refine.search import search
from sinocal.refine.verify import Residuals, moved_marker, residuals, robust, verdicts
from sinocal.refine.views import Views, carried, shadows_of
from sinocal.shadow import crowded
from sinocal.solvers.adjust import Tracks
from sinocal.solvers.bundle import Equations, Evidence, Uncertainty
from sinocal.solvers.checks import NOT_RIGID, correlation_factor, moved_warning, widened
from sinocal.solvers.layout import abscissa, anchored, base_prior
from sinocal.solvers.locate import guide_from
from sinocal.solvers.models import Fan, Model
from sinocal.solvers.nominal import weak_prior
from sinocal.solvers.solution import Solution
from sinocal.solvers.start import Start
from sinocal.status import AMBIGUOUS, MISFIT, MISSING, MOVED, OK

_SHAPE_VIEWS = 32
_MOST_ROUNDS = 6
# As shares of a marker's radius: a step that needs no new look at the pixels, and a residual that no rigid
# body leaves.
_SMALL_STEP = 0.03
_LOOSE = 0.12
# By whether the angles are pinned: one or two shadows prove little, unless they do so in most views.
_LEAST_OK = {False: 0.2, True: 0.7}
_GHOST = 0.3
_MOST_DOUBTFUL = 0.1
# An ok view may have a wide error bar, but no second likely angle this far from its own.
_FAR = np.radians(0.8)
# The same object lies behind a marker in many views, so its pull stops averaging out after about this many.
_INDEPENDENT_VIEWS = 60
# The background's stiffness is fitted to the same pixels, which understates a variance by about this factor.
_ADAPTATION = 1.15


@dataclass(frozen=True, eq=False)
class Lead:
    """A start over all views, with each marker's kind of shadow among the lesson's."""

    start: Start
    kind: Ints


def refine(sinogram: Sinogram, lesson: Lesson, lead: Lead, options: Options) -> Solution:
    """Search each view, fit all together, and vouch only for what the pictures bear out."""
    lead, shapes = _without_ghosts(lead, lesson, _own_shapes(sinogram, lesson, lead), 1 if options.fix_angles else 3)
    start, prior = lead.start, base_prior(options)
    model, length = start.model, lesson.length
    guide = None if prior.pinned else guide_from(model, start.solved, abscissa(options, sinogram.views))
    poses = search(sinogram, lesson, model, lead.kind, guide, prior.angle if prior.pinned else None)
    pose, added, ambiguous = decide(sinogram, model, shapes, length, poses, guide, prior.pinned)
    found = np.isfinite(pose[:, 0])
    if prior.angle is not None:
        pose[:, 0] = prior.angle
    model = model.with_pose(np.nan_to_num(pose))
    trusted = np.ones(len(shapes), dtype=bool)
    disturbed = np.zeros(sinogram.views, dtype=bool)
    while True:
        fit = _Fit(sinogram, model, shapes, length, found & ~ambiguous & ~disturbed, options)
        marker = moved_marker(fit.model, fit.evidence, fit.judged, fit.residuals, prior, fit.usable)
        if marker is None:
            break
        trusted[marker] = False
        # Three markers that a fourth has misled can settle on a wrong angle, with nothing left to contradict them.
        if trusted.sum() < max(4, 0.6 * len(trusted)):
            raise CalibrationError(NOT_RIGID)
        model, (sinogram, hides) = fit.model, _blinded(sinogram, fit.model, shapes, marker)
        disturbed |= hides
    notes = []
    if options.angles_deg is not None and (weak := weak_prior(fit.model, fit.uncertainty(), fit.ok, options)):
        fit.model, fit.prior, note = weak
        fit.climb()
        notes.append(note)
    fit.status[~found], fit.status[ambiguous] = MISSING, AMBIGUOUS
    fit.status[disturbed] = MOVED
    uncertainty, model, tracks = fit.uncertainty(), fit.model, fit.tracks()
    uncertainty.own[:] += added
    flat = np.flatnonzero(flat_views(model, fit.evidence) & fit.ok & (not prior.pinned))
    if len(flat):
        far = max(_FAR, 10 * float(np.sqrt(np.median(uncertainty.own[fit.ok, 0]))))
        model.pose[flat], uncertainty.own[flat], torn = scan_flat(
            sinogram, flat, model.with_pose(model.pose[flat]), shapes, length, fit.residuals.noise, far
        )
        fit.status[flat[torn]] = AMBIGUOUS
    fit.status[_unconfirmed_jumps(fit, options)] = AMBIGUOUS
    fit.require_rigid()
    return Solution(
        model=model,
        status=fit.status,
        uncertainty=uncertainty,
        tracks=tracks,
        layout=start.layout,
        group=start.group,
        radius=shapes.radius,
        height=shapes.height,
        blur=shapes.blur,
        mass=fit.mass,
        notes=tuple(notes),
        warnings=tuple(moved_warning(np.flatnonzero(~trusted))),
    )


def _unconfirmed_jumps(fit: "_Fit", options: Options) -> Mask:
    """The views that leave their neighbours' course on the word of fewer than four separate shadows."""
    model, views = fit.model, np.arange(len(fit.ok))
    guide = None if fit.prior.pinned else guide_from(model, fit.ok, abscissa(options, len(views)))
    if guide is None or isinstance(model, Fan):
        return np.zeros(len(views), dtype=bool)
    clear = fit.judged.visible & ~fit.judged.failing & ~crowded(model.project()[..., 0], fit.radius, 0.5)
    failing = (fit.judged.visible & fit.judged.failing).any(axis=1)
    jumps = np.abs(model.apart(model.pose[:, 0], guide.expected)) > np.maximum(3 * guide.spread, _FAR)
    return np.asarray(fit.ok & jumps & ((clear.sum(axis=1) < 4) | failing))


def _without_ghosts(lead: Lead, lesson: Lesson, shapes: Shapes, least: int) -> tuple[Lead, Shapes]:
    """Drop the markers whose fitted shadow has all but vanished: a real marker's edge had passed for them."""
    start, usual = lead.start, lesson.shapes.select(lead.kind)
    real = shapes.height * shapes.radius > _GHOST * usual.height * usual.radius
    if real.sum() < least or real.mean() < 0.5:
        raise CalibrationError(NOT_RIGID)
    if real.all() or isinstance(start.model, Fan):
        return lead, shapes
    model = replace(start.model, points=start.model.points[real])
    return Lead(Start(model, start.slot[:, real], start.group[real], start.layout), lead.kind[real]), shapes.select(
        np.flatnonzero(real)
    )


def _own_shapes(sinogram: Sinogram, lesson: Lesson, lead: Lead) -> Shapes:
    """Each marker's radius and height, and the blur, from some of the solved views."""
    solved = np.flatnonzero(lead.start.solved)
    views = solved[spread_indices(len(solved), _SHAPE_VIEWS)]
    model = lead.start.model.with_pose(lead.start.model.pose[views])
    shapes = lesson.shapes.select(lead.kind)
    shadows = shadows_of(model, replace(shapes, radius=shapes.radius / model.stretch().mean(axis=0)), sinogram.columns)
    picture = Picture(sinogram, shadows, lesson.length, views)
    for step in range(5):
        before, shadows = shadows.shapes, improve_shapes(picture, shadows, adapt=step > 0)
        if step and np.abs(shadows.shapes.radius / before.radius - 1).max() < 0.01:
            break
    return shadows.shapes


def _blinded(sinogram: Sinogram, model: Model, shapes: Shapes, marker: int) -> tuple[Sinogram, Mask]:
    """Without the pixels in which a marker that slipped by a few radii could be, and the views that this spoils."""
    shadows = shadows_of(model, shapes, sinogram.columns)
    column, reach = shadows.column[:, [marker]], 2 * shadows.radius[:, [marker]] + 6
    hidden = np.sum(np.abs(shadows.column - column) < reach + shadows.radius / 2, axis=1)
    weight = sinogram.weight * (np.abs(np.arange(sinogram.columns) - column) > reach)
    return Sinogram(sinogram.values, weight), (hidden > 2) | ((hidden > 1) & (len(shapes) - hidden < 4))


class _Fit:
    """The model at the likelihood's peak over the `usable` views, and what the pictures say of it there."""

    def __init__(
        self, sinogram: Sinogram, model: Model, shapes: Shapes, length: float, usable: Mask, options: Options
    ) -> None:
        self.prior, self.options, self.usable = base_prior(options), options, usable
        self.radius: Floats = shapes.radius * np.median(model.stretch(), axis=0)
        self.views = Views(sinogram, np.arange(sinogram.views), model, shapes, length)
        self.model, self.evidence = self.views.settle(model, self.prior, (0, None, 2))
        self.mass, self.mass_std = self.views.masses(self.model)
        self.status = np.where(usable, OK, MISSING).astype(object)
        self._judge()
        self.climb()

    @property
    def ok(self) -> Mask:
        return self.status == OK

    def _judge(self) -> None:
        self.residuals: Residuals = residuals(self.model, self.evidence, self.prior, self.radius, self.ok)
        self.judged = verdicts(self.residuals, self.mass, self.mass_std, self.radius)
        self.status = np.where(self.usable, self.judged.status(self.model, self.prior.pinned), MISSING)
        if self.ok.sum() < 3:
            raise CalibrationError(NOT_RIGID)

    def _weighed(self) -> Evidence:
        return robust(self.evidence, self.residuals).of_views(self.ok)

    def climb(self) -> None:
        """Joint steps, each followed by a new look at the pixels unless it was small."""
        for _ in range(_MOST_ROUNDS):
            before = self.model.project()
            if isinstance(self.model, Fan):
                self.model = anchored(self.model, self.ok, self.options)
            robust_evidence = self._weighed()
            # The evidence is a parabola in the shadows' places, so the model can climb it without the pixels.
            for _ in range(10):
                weighed = carried(robust_evidence, self.model.project() - before)
                flat = flat_views(self.model, weighed) & (not self.prior.pinned)
                pose_step, shared_step, promise = Equations(self.model, weighed, self.prior).step(1e-9)
                if flat.any():
                    limit = np.array([1 / self.model.leverage(), 1]) * 0.1 * self.views.stride_px
                    pose_step[flat] = np.clip(pose_step[flat], -limit, limit)
                self.model = self.model.moved(pose_step, shared_step)
                if promise < 1 + 4 * flat.sum():
                    break
            motion = self.model.project() - before
            small = np.quantile(np.abs(motion[self.ok, :, 0]) / self.radius, 0.99) < _SMALL_STEP
            self.evidence = carried(self.evidence, motion)
            if not small:
                self.model, self.evidence = self.views.settle(self.model, self.prior, (1,))
                self.mass, self.mass_std = self.views.masses(self.model)
            self._judge()
            if small:
                return

    def require_rigid(self) -> None:
        """Refuse a result that most views, or the residuals' size, contradict."""
        found = self.residuals
        offsets = np.nan_to_num(found.alone)[self.ok]
        stretches = np.array_split(offsets, min(max(len(offsets) // 8, 1), 12))
        lasting = np.max([np.abs(np.median(stretch, axis=0)) for stretch in stretches], axis=0)
        # A few markers hide most of a slip in the poses, so even a small lasting residual condemns them.
        few = bool(self.judged.visible.any(axis=0).sum() <= 4)
        limit = _LOOSE * self.radius * (0.5 if few else 1)
        loose = found.noise > 3 and not self.prior.pinned
        loose = loose and bool(
            (lasting > np.maximum(2 * limit, 0.4)).any() or (np.median(np.abs(offsets), axis=0) > limit).mean() > 0.5
        )
        contradicted = np.isin(self.status, (MISFIT, MISSING)) & self.usable & (self.judged.visible.sum(axis=1) >= 3)
        doubtful = contradicted.mean() + (found.noise > 2) * np.mean(self.status == AMBIGUOUS)
        loose |= few and doubtful > _MOST_DOUBTFUL and not self.prior.pinned
        if loose or np.sum(self.status == MISFIT) > self.ok.sum() or self.ok.mean() < _LEAST_OK[self.prior.pinned]:
            raise CalibrationError(NOT_RIGID)

    def uncertainty(self) -> Uncertainty:
        """The variances, widened for a drift in the residuals."""
        deviation = np.nan_to_num(self.residuals.deviation)
        found = Equations(self.model, self._weighed(), self.prior).uncertainty(self.ok)
        drift = correlation_factor(np.clip(deviation, -4, 4), self.model, self.ok)
        found = widened(found, drift + self.ok.sum() / _INDEPENDENT_VIEWS)
        return replace(found, own=found.own * _ADAPTATION)

    def tracks(self) -> Tracks:
        """The centres that the pictures fix on their own."""
        found = self.residuals
        measured = self.judged.visible & ~self.judged.failing & (found.std < 0.25 * self.radius) & self.ok[:, None]
        return Tracks(self.model.project() + found.offset[..., None], found.std).only(measured)
