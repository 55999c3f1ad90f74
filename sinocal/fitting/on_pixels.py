"""Maximum likelihood on a sinogram: every view's pose, and the markers' places, sizes and blur."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.beam import Beam, Pose
from sinocal.detection.noise import Sinogram
from sinocal.detection.shadows import MarkerModel
from sinocal.detection.shapes import Shapes
from sinocal.fitting.alternatives import decide, flat_views, scan_flat, with_second_look
from sinocal.fitting.equations import by_pose, pose_equations, pose_step
from sinocal.fitting.evidence import Evidence
from sinocal.fitting.fit import Findings, Fit, Observations
from sinocal.fitting.guide import FAR_ANGLE, guide_from, near_one_centre
from sinocal.fitting.likelihood import Views, fit_shapes, shadows_of
from sinocal.fitting.markers import MASS_SPREAD, moved_marker, true_markers
from sinocal.fitting.new_markers import completed
from sinocal.fitting.residuals import Residuals, residuals, robust, tested
from sinocal.fitting.scatter import Bands
from sinocal.fitting.search import LOOSELY_HELD, information_share, search
from sinocal.fitting.solver import Estimate, solve
from sinocal.fitting.start import Start
from sinocal.model import Cause, Freedom, Markers, NoFitError, Options, Tracks
from sinocal.model.shadow import clearance
from sinocal.support.arrays import Floats, Ints, Mask, robust_std, spread_indices
from sinocal.support.chance import significant_stds
from sinocal.support.progress import stage

_SHAPE_VIEWS = 32
_MOST_ROUNDS = 6
# A step of this share of a marker's radius needs no new look at the pixels.
_SMALL_STEP = 0.03
# A candidate whose fitted shadow keeps less than this share of its mass was a real marker's edge.
_GHOST = 0.3
# In radii: how far what the model lacks can move a pose. Overlaps that do not add up do twice that.
_UNMODELLED = 0.2
# The same object lies behind a marker in many views, so its pull stops averaging out after about this many.
_INDEPENDENT_VIEWS = 60
# The background's stiffness is fitted to the same pixels, which understates a variance by about this factor.
_ADAPTATION = 1.15
# And by this one, where the shadows' shape is learnt from them too.
_LEARNT = 1.5
# Shadows that hold less than this share of the angle's information fix it to second order only.
_NEXT_TO_NOTHING = 0.02


@dataclass(frozen=True, eq=False)
class _Pixels:
    """A sinogram with its markers' shapes, the background's `length`, the views that have a pose, and the u of
    each view's strongest shadows.
    """

    sinogram: Sinogram
    shapes: Shapes
    length: float
    posed: Mask
    peaks: Floats

    @property
    def additive(self) -> bool:
        """Whether overlapping shadows simply add up. Fringes interfere, and opaque shadows hide one another."""
        return not (self.sinogram.opaque or any(self.shapes.detail))

    def near(self, beam: Beam) -> Views:
        return Views(self.sinogram, np.arange(self.sinogram.views), beam, self.shapes, self.length)


@dataclass(frozen=True, eq=False)
class _Measured:
    """The pixels' evidence at a beam's shadows, what it says of each, and the views that agree."""

    beam: Beam
    evidence: Evidence
    residuals: Residuals
    found: Findings
    used: Mask


def fit_pixels(sinogram: Sinogram, model: MarkerModel, start: Start, options: Options) -> Fit:
    """Search each view, from a start in some of them, and then fit all together."""
    pixels, beam, group, added, torn = _located(sinogram, model, start, options)
    measured = _measure(pixels, beam)
    again = completed(start, measured.beam, measured.used, group)
    # A start may hold a narrow range of angles only, which does not show an oval.
    oval = any(pixels.shapes.oval) or (model.shapes.mean_radius != model.shapes.radius).any()
    enlarged = len(again.group) > len(group) or (oval and again.solved.sum() > 1.2 * start.solved.sum())

    true = true_markers(measured.beam, measured.found, measured.used)
    if not true.all():
        pixels, group = replace(pixels, shapes=pixels.shapes.select(np.flatnonzero(true))), group[true]
        measured = _measure(pixels, replace(measured.beam, points=measured.beam.points[true]))
    moved, posed = list[int](), pixels.posed
    while (marker := moved_marker(measured.found, pixels.posed)) is not None and marker not in moved:
        moved.append(marker)
        pixels = _masked(pixels, measured.beam, marker)
        measured = _measure(pixels, measured.beam)

    if options.free.steady:
        measured = replace(measured, used=near_one_centre(measured.beam, measured.used, start.detections.size))
    beam, found, used, shapes = measured.beam, measured.found, measured.used, pixels.shapes
    # The centres that the pixels fix on their own.
    fixed = found.good & (found.std < 0.25 * found.radius) & used[:, None]
    tracks = Tracks(beam.project() + measured.residuals.offset[..., None], found.std).only(fixed)
    estimate, scanned, two_peaks = _with_flat_views_scanned(pixels, measured)
    added += _unmodelled_variance(pixels, beam, found)
    observed = Observations(
        found,
        Bands.of(beam, estimate.evidence, used),
        tracks,
        Markers(beam.points, shapes.radius, shapes.height, group),
        again,
        shapes.blur,
        tried=pixels.posed | ~posed,
        used=used,
        torn=torn | two_peaks | _decided_behind_a_mask(sinogram, shapes, beam),
        hidden=posed & ~pixels.posed,
        moved=tuple(sorted(moved)),
        dropped=int(np.sum(~true)),
        added=added,
        scanned=scanned,
        inflation=(_ADAPTATION * (1 if pixels.additive else _LEARNT), used.sum() / _INDEPENDENT_VIEWS),
        enlarged=bool(enlarged),
    )
    return Fit(observed, solve(estimate))


def _located(
    sinogram: Sinogram, model: MarkerModel, start: Start, options: Options
) -> tuple[_Pixels, Beam, Ints, Floats, Mask]:
    """The markers' own shapes and each view's best pose; their groups; the variances that close alternatives add,
    and where a far one remains.
    """
    beam = start.adjusted(steps=20).beam.sized(start.picked(start.detections.radius))
    kind, abscissa = _kinds(start, model), options.abscissa(sinogram.views)
    pose, solved = np.zeros((sinogram.views, len(beam.POSE))), np.zeros(sinogram.views, dtype=bool)
    pose[start.detections.view], solved[start.detections.view] = beam.pose, start.solved
    given = not beam.finds(Freedom.STEPPED)
    pose[:, Pose.STEPPED] = abscissa if given else pose[:, Pose.STEPPED]
    beam, usual = beam.with_pose(pose), model.shapes.select(kind)
    shapes = _own_shapes(sinogram, usual, model.length, beam, solved)
    real = shapes.height * shapes.radius > _GHOST * usual.height * usual.radius
    if real.sum() < max(beam.free.least_markers, len(real) / 2):
        raise NoFitError(Cause.NOT_RIGID, "most shadows fade when they are fitted where their layout puts them")
    kept = np.flatnonzero(real | (beam.chain() is not None))
    beam, shapes, guide = (
        replace(beam, points=beam.points[kept]),
        shapes.select(kept),
        guide_from(beam, solved, abscissa),
    )
    poses, peaks = search(sinogram, shapes, model.length, beam, guide)
    poses = with_second_look(beam, poses, shapes.radius, guide)
    best, added, torn = decide(sinogram, beam, shapes, model.length, poses, guide)
    pixels = _Pixels(sinogram, shapes, model.length, np.isfinite(best[:, Pose.SHIFT]) & ~torn, peaks)
    best[:, Pose.STEPPED] = abscissa if given else best[:, Pose.STEPPED]
    return pixels, beam.with_pose(np.nan_to_num(best)), start.group[kept], added, torn


def _kinds(start: Start, model: MarkerModel) -> Ints:
    """The model's kind of shadow that each marker most often casts. A detection has its kind's height."""
    return (start.picked(start.detections.height)[..., None] == model.shapes.height).sum(axis=0).argmax(axis=1)


def _own_shapes(sinogram: Sinogram, shapes: Shapes, length: float, beam: Beam, solved: Mask) -> Shapes:
    """Each marker's own shape, and the blur, from some of the solved views."""
    views = np.flatnonzero(solved)[spread_indices(int(solved.sum()), _SHAPE_VIEWS)]
    beam = beam.with_pose(beam.pose[views])
    shapes = replace(shapes, radius=shapes.radius / beam.stretch().mean(axis=0))
    return fit_shapes(sinogram, views, beam, shapes, length)


@stage("Fitting the views to their pixels")
def _measure(pixels: _Pixels, beam: Beam) -> _Measured:
    """Settle each view on its pixels and fit all together, in turn, until the shadows stay where they are."""
    views, radius = pixels.near(beam), pixels.shapes.radius * np.median(beam.stretch(), axis=0)
    used, plan = pixels.posed, (0, None, 2)
    for round_ in range(_MOST_ROUNDS):
        beam, evidence = views.settle(beam, plan if round_ == 0 else (1,))
        (mass, mass_std), touching = views.masses(beam), clearance(beam.project(), radius + 1) < 1
        mass = mass if pixels.additive else np.where(touching, 1.0, mass)
        before = _examined(pixels, beam, evidence, mass, mass_std, radius, used)
        weighed = Estimate(beam, robust(evidence, before.residuals).scaled(before.used))
        weighed, flat = weighed.at(beam.with_freedoms(beam.free, before.used)), flat_views(beam, weighed.evidence)
        longest = np.where(flat[:, None], 0.1 * views.stride_px, np.full(beam.pose.shape, np.inf))
        longest[:, Pose.STEPPED] /= max(beam.leverage(), 1e-3)
        beam = solve(weighed, steps=10, tolerance=1 + 4 * flat.sum(), longest_step=longest).beam
        motion, used = beam.project() - before.beam.project(), before.used
        if np.quantile(np.abs(motion[used, :, 0]) / radius, 0.99) < _SMALL_STEP:
            break
    return _examined(pixels, beam, evidence.carried(motion), mass, mass_std, radius, used)


def _examined(
    pixels: _Pixels, beam: Beam, evidence: Evidence, mass: Floats, mass_std: Floats, radius: Floats, used: Mask
) -> _Measured:
    left = residuals(beam, evidence, radius, used)
    (visible, failing), place = tested(left, mass, mass_std, radius), beam.project()
    # A fringe or an overlap leaves peaks beside a shadow.
    explained = (np.abs(pixels.peaks[..., None] - place[:, None, :, 0]) < 2 * radius + 3).any(axis=2)
    found = Findings(
        visible,
        failing,
        due=visible,
        present=mass > 0.5,
        offset=left.alone[..., None],
        std=left.std,
        clearance=clearance(place, radius),
        mass=mass,
        mass_std=mass_std,
        radius=radius,
        offered=visible.sum(axis=1) * (visible & ~failing).any(axis=1),
        strays=np.sum(np.isfinite(pixels.peaks) & ~explained, axis=1),
        excess=left.noise,
    )
    return _Measured(beam, evidence, left, found, found.inlier_views(beam, pixels.posed))


def _unmodelled_variance(pixels: _Pixels, beam: Beam, found: Findings) -> Floats:
    """A view's pose is known to a share of a radius, whatever its pixels promise, where they hold what the model lacks.

    That is so where a shadow fails, has another mass or is a stray, and as far as the pose rests on overlaps that do
    not add up.
    """
    variance, added = (_UNMODELLED * np.median(found.radius)) ** 2, np.zeros(beam.pose.shape)
    usual = np.maximum(found.mass_std, robust_std(found.mass[found.visible] - 1))
    other_mass = np.abs(found.mass - 1) > np.maximum(MASS_SPREAD, significant_stds(usual.size) * usual)
    spoilt = (found.failing | other_mass & found.visible).any(axis=1) | (found.strays > np.quantile(found.strays, 0.9))
    share = information_share(beam, found.clearance >= 1)
    overlaps = np.interp(share, (LOOSELY_HELD, 3 * LOOSELY_HELD), (1, 0)) ** 2 * (not pixels.additive)
    added[:, Pose.STEPPED] = (spoilt + 4 * overlaps) * variance / max(beam.leverage(), 1) ** 2
    none_clear = ~(found.clearance >= 1).any(axis=1) & (not pixels.additive)
    added[:, Pose.SHIFT] = (spoilt + 4 * none_clear) * variance
    return added


def _masked(pixels: _Pixels, beam: Beam, marker: int) -> _Pixels:
    """Without the pixels in which a marker could be after a slip of a few radii, and the views that this spoils."""
    sinogram = pixels.sinogram
    shadows = shadows_of(beam, pixels.shapes, sinogram.columns)
    column, reach = shadows.column[:, [marker]], 2 * shadows.radius[:, [marker]] + 6
    hidden = np.sum(np.abs(shadows.column - column) < reach + shadows.radius / 2, axis=1)
    weight = sinogram.weight * (np.abs(np.arange(sinogram.columns) - column) > reach)
    spoilt = (hidden > 2) | ((hidden > 1) & (len(pixels.shapes) - hidden < 4))
    return replace(pixels, sinogram=replace(sinogram, weight=weight), posed=pixels.posed & ~spoilt)


def _decided_behind_a_mask(sinogram: Sinogram, shapes: Shapes, beam: Beam) -> Mask:
    """The views whose angle rests on shadows without weight, as when a mask hides one whole line of a cross."""
    shadows = shadows_of(beam, shapes, sinogram.columns)
    middle = shadows.column[..., None] + shadows.radius[..., None] * [-0.5, 0, 0.5]
    column = np.nan_to_num(middle).round().clip(0, sinogram.columns - 1).astype(int)
    shown = sinogram.weight[np.arange(sinogram.views)[:, None, None], column].any(axis=2)
    loose = information_share(beam, shown) < _NEXT_TO_NOTHING
    return np.asarray(loose & ~shown.all(axis=1) & beam.finds(Freedom.STEPPED))


def _with_flat_views_scanned(pixels: _Pixels, measured: _Measured) -> tuple[Estimate, Floats, Mask]:
    """Where the likelihood is no parabola in the angle, the pose is its posterior's mean. Also gives the posterior's
    variances, and where it has a second peak.
    """
    beam, used = measured.beam, measured.used
    evidence = robust(measured.evidence, measured.residuals).scaled(used)
    scanned, two_peaks = np.full(beam.pose.shape, np.nan), np.zeros(len(used), dtype=bool)
    coincide = (information_share(beam, measured.found.clearance > 0.25) < _NEXT_TO_NOTHING) & beam.finds(
        Freedom.STEPPED
    )
    flat = (flat_views(beam, measured.evidence) | coincide) & used
    if not flat.any():
        return Estimate(beam, evidence), scanned, two_peaks
    views, pose = np.flatnonzero(flat), beam.pose.copy()
    information = pose_equations(by_pose(beam), evidence)[0][used, Pose.STEPPED, Pose.STEPPED]
    far = max(FAR_ANGLE, 10 * float(np.median(information)) ** -0.5)
    pose[flat], scanned[flat], two_peaks[flat] = scan_flat(
        pixels.sinogram, views, beam.with_pose(pose[flat]), pixels.shapes, pixels.length, measured.residuals.noise, far
    )
    # The parabola is moved along, so that later fits leave these views at their mean.
    pull = by_pose(beam) @ (pose_step(beam, evidence, 1e3) * flat[:, None])[:, None, :, None]
    return Estimate(replace(beam, pose=pose), evidence.carried(pull[..., 0])), scanned, two_peaks
