"""Every view from centres alone: robust least squares, or the closed form as it stands."""

from dataclasses import replace

import numpy as np

from sinocal.fitting.adjust import Adjusted, adjust, redundancy
from sinocal.fitting.fit import Findings, Fit, Observations
from sinocal.fitting.guide import guide_from, near_one_centre
from sinocal.fitting.locate import TOLERANCE_STDS, Matcher, choose
from sinocal.fitting.markers import moved_marker, true_markers
from sinocal.fitting.mirror_views import fit_from_both_sides
from sinocal.fitting.scatter import UNEVEN, Bands
from sinocal.fitting.solver import Estimate, solve
from sinocal.fitting.start import Start
from sinocal.model import Cause, Freedom, Markers, NoFitError, Options, Tracks
from sinocal.model.shadow import clearance
from sinocal.moments.factorise import factorise
from sinocal.support.arrays import Floats, Mask
from sinocal.support.chance import significant_stds

# A residual under this share of a marker's radius is never an outlier.
_NEGLIGIBLE = 0.02
# And a detection within this share is the marker's.
_MATCH = 0.3


def fit_centres(start: Start, options: Options, blur: float | None = None) -> Fit:
    """`blur` is that of the shadows, if they were seen."""
    closed = options.method == "moments"
    start = _factorised(start) if closed else start
    closed_form, detections = start.beam, start.detections
    start, adjusted, found = _adjusted(start)
    if start.beam.DIMENSIONS == 2 and not detections.named and (more := _matched_anew(start, found)) is not None:
        start, adjusted, found = _adjusted(more)
    true = true_markers(start.beam, found, start.solved)
    if not true.all():
        closed_form = replace(closed_form, points=closed_form.points[true])
        start, adjusted, found = _adjusted(start.with_markers(true))
    matched, trusted = start, np.ones(len(start.beam.points), dtype=bool)
    while (marker := moved_marker(found, start.solved)) is not None:
        trusted[marker] = False
        start, adjusted, found = _adjusted(replace(start, slot=np.where(trusted, start.slot, -1)), trusted)

    tried, torn = detections.usable & detections.seen.any(axis=1), np.broadcast_to(start.torn, len(start.slot))
    added: Floats = np.zeros(start.beam.pose.shape)
    if closed:
        tried &= start.solved | (not start.beam.finds(Freedom.STEPPED))
    elif start.beam.DIMENSIONS == 1 and options.start is None:
        start, added, torn = _placed_anew(start, found, adjusted.noise_px, options, trusted)
        start, adjusted, found = _adjusted(start, trusted)
    elif options.start is None and start.layout == "free" and start.beam.finds(Freedom.ANGLE):
        torn = torn | fit_from_both_sides(start, options)
    exact = ~found.failing.any(axis=1) | (not closed or start.beam.DIMENSIONS == 2)
    used = found.inlier_views(start.beam, tried & ~torn & exact)
    if options.free.steady:
        used = near_one_centre(start.beam, used, detections.size)

    beam = start.beam.with_freedoms(start.beam.free, used)
    beam = beam if blur is None else beam.sized(start.picked(detections.radius))
    final = _final(adjust(beam, adjusted.tracks.only(found.good & used[:, None])))
    evidence, tracks = final.evidence(robust=False), Tracks(final.tracks.place, final.noise * final.tracks.std)
    radius = detections.usual(detections.radius, matched.slot) / final.beam.stretch()[used].mean(axis=0)
    markers = Markers(final.beam.points, radius, detections.usual(detections.height, matched.slot), start.group)
    observed = Observations(
        replace(found, std=tracks.std),
        Bands.of(final.beam, evidence, used),
        tracks,
        markers,
        replace(matched, beam=start.beam, slot=np.where(trusted, start.slot, matched.slot)),
        blur,
        tried,
        used,
        torn,
        hidden=np.zeros(len(used), dtype=bool),
        moved=tuple(np.flatnonzero(~trusted).tolist()),
        dropped=int(np.sum(~true)),
        added=added,
    )
    return Fit(observed, solve(Estimate(final.beam, evidence)), closed_form=closed_form if closed else None)


def _factorised(start: Start) -> Start:
    """A free layout's closed form. On a line it takes the views that show every marker."""
    if start.layout != "free" or not start.beam.finds(Freedom.ANGLE):
        return start
    slot = np.where((start.slot < 0).any(axis=1, keepdims=True) & (start.beam.DIMENSIONS == 1), -1, start.slot)
    return replace(start, beam=factorise(start.detections.tracks(slot)), slot=slot)


def _adjusted(start: Start, trusted: Mask | bool = True) -> tuple[Start, Adjusted, Findings]:
    if start.solved.sum() < 2:
        raise NoFitError(Cause.NOT_RIGID, "fewer than three views confirm the best layout")
    adjusted = start.adjusted()
    beam, detections, seen = adjusted.beam, start.detections, adjusted.tracks.seen
    place, radius = beam.project(), np.fmax(detections.usual(detections.radius, start.slot), detections.size)
    far = np.linalg.norm(adjusted.residual, axis=2) > _NEGLIGIBLE * radius
    mass = np.ma.masked_invalid(start.picked(detections.mass) / beam.stretch() ** beam.DIMENSIONS)
    in_field = (np.abs(place) < detections.half_size - 1.5 * radius[:, None]).all(axis=2)
    found = Findings(
        visible=seen,
        failing=(adjusted.deviation > np.sqrt(UNEVEN) * significant_stds(seen.size * beam.DIMENSIONS)) & far,
        # Tracks from a table may begin and end anywhere.
        due=np.asarray(in_field & np.isfinite(detections.mass).any() & trusted),
        present=seen,
        offset=adjusted.tracks.place - place,
        std=adjusted.noise * adjusted.tracks.std,
        clearance=clearance(place, radius),
        mass=(mass / np.ma.median(mass, axis=0)).filled(np.nan),
        mass_std=2 * adjusted.tracks.std / radius,
        radius=radius,
        # On a line, any two centres fit some pose, so one that no marker explains counts against it.
        offered=(detections.seen.sum(axis=1) - np.sum(~np.asarray(trusted)))
        if beam.DIMENSIONS == 1
        else seen.sum(axis=1),
        strays=detections.seen.sum(axis=1) - seen.sum(axis=1),
        excess=adjusted.noise if detections.stated else None,
    )
    return replace(start, beam=beam), adjusted, found


def _matched_anew(start: Start, found: Findings) -> Start | None:
    """With the strays on a plane that lie where a marker is missing, if any. Tracking knew fewer freedoms."""
    views, slot = np.flatnonzero(start.solved & (found.strays > 0) & ~found.present.all(axis=1)), start.slot.copy()
    matcher = Matcher(start.beam, np.full(slot.shape[1], -1), _MATCH * start.detections.size)
    for view in views.tolist():
        nearest = matcher.compare(start.beam.pose[view, None, None], start.detections.select(slice(view, view + 1)))[1][
            0, 0
        ]
        slot[view] = np.where((slot[view] < 0) & ~np.isin(nearest, slot[view]), nearest, slot[view])
    return None if np.array_equal(slot, start.slot) else replace(start, slot=slot)


def _placed_anew(
    start: Start, found: Findings, noise_px: float, options: Options, trusted: Mask
) -> tuple[Start, Floats, Mask]:
    """Search the whole range for the views on a line that the start left out or that do not fit.

    Also gives the variances that close alternatives add, and where a far one remains.
    """
    beam, detections = start.beam, start.detections
    clean, kind = found.good.sum(axis=1), detections.kinds(start.slot)
    settled = clean >= np.maximum(found.offered, beam.pose_size)
    if start.layout == "bars" and not np.array_equal(kind, start.group):
        kind[:] = -1
    guide = guide_from(beam, clean >= 3, options.abscissa(len(clean)))
    # Tracks that were followed through views in no order were matched by luck, which a search must confirm.
    settled &= guide is not None or not beam.finds(Freedom.STEPPED) or start.layout != "free" or detections.named
    pose, slot = beam.pose.copy(), start.slot.copy()
    added, torn = np.zeros(pose.shape), np.zeros(len(pose), dtype=bool)
    views = np.flatnonzero(~settled & detections.seen.any(axis=1))
    if len(views):
        tolerance = TOLERANCE_STDS * max(noise_px, _NEGLIGIBLE * detections.size / 2)
        matcher = Matcher(beam.with_pose(pose[views]), kind, tolerance)
        poses, cost, slots = matcher.candidates(detections.select(views), guide and guide.select(views))
        best, added[views], torn[views] = choose(beam, poses, cost, max(2 * tolerance, 0.3 * detections.size))
        pose[views], slot[views] = np.nan_to_num(poses[np.arange(len(views)), best]), slots[np.arange(len(views)), best]
    torn &= detections.seen.sum(axis=1) >= 3
    slot = np.where(trusted & (detections.usable & ~torn)[:, None], slot, -1)
    return replace(start, beam=beam.with_pose(pose), slot=slot), added, torn


def _final(fit: Adjusted) -> Adjusted:
    """With the outliers gone, the noise comes from the squares, which is more precise than from the median."""
    spare = redundancy(fit.beam, fit.tracks.seen)
    if spare <= 0:
        return fit
    # Student's t has wider tails where the noise is known from few numbers.
    noise = fit.noise * np.sqrt(np.sum(fit.deviation**2) / spare) * (1 + 1.3 / spare)
    return replace(fit, noise=max(float(noise), 1e-9))
