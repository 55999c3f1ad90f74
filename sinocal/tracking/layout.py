"""The start that a layout gives, and that start under a hypothesis' beam and freedoms."""

from dataclasses import replace

import numpy as np

from sinocal.beams import as_parallel, rays, with_source
from sinocal.beams.beam import Beam, Pose
from sinocal.beams.cone import PITCH_TOLERANCE, Cone
from sinocal.fitting.adjust import Adjusted, adjust
from sinocal.fitting.evidence import Prior
from sinocal.fitting.start import Start
from sinocal.model import Cause, Detections, Freedom, NoFitError, Options
from sinocal.moments.factorise import factorise, from_angles, from_motion
from sinocal.moments.parallel import is_cross
from sinocal.support.chance import DECISIVE_CHI2
from sinocal.tracking.bars import start_fan, with_bars_turned
from sinocal.tracking.column import start_column
from sinocal.tracking.cross import start_cross
from sinocal.tracking.follow import follow
from sinocal.tracking.growth import on_trajectory
from sinocal.tracking.measured import start_measured

# In radii: how far the centre of a marker that is not quite round wanders as it turns.
_SHAPE_ERROR = 0.1


def track(detections: Detections, layout: str, options: Options) -> Start:
    """Identities and a first geometry. The views that cannot be used are left unsolved."""
    options, usable = options.for_views(detections.view), detections.usable
    if layout == "measured":
        return replace(start_measured(detections.only(usable[:, None]), options), detections=detections)
    options = replace(options, free=options.free.for_tracking)
    if Freedom.ANGLE in options.free and layout in ("cross", "free") and _stands_still(detections):
        raise NoFitError(Cause.NOTHING_TURNS)
    start = _STARTS[layout](detections, options)
    # A closed form leans on no view whose shadows overlap, unless it must.
    if layout != "free" and not usable.all() and (start.solved & usable).sum() >= 3:
        start = _STARTS[layout](detections.only(usable[:, None]), options)
    start = replace(start, detections=detections, slot=np.where(usable[:, None], start.slot, -1))
    if start.solved.sum() < 2:
        raise NoFitError(Cause.OVERLAP)
    return start


def with_freedoms(start: Start, free: Freedom, options: Options) -> Start:
    """With a point source if the perspective is `free`, and else without."""
    beam, views, cone = start.beam, start.solved, Freedom.PERSPECTIVE in free
    if start.layout in ("measured", "bars"):
        return start
    if options.start:
        return replace(start, beam=beam.with_freedoms(free, views))
    if start.layout == "column":
        # A column shows its angles only against a steady axis, so that is fitted first.
        beam = (
            with_source(beam, beam.free, views)
            if cone
            else as_parallel(beam).with_freedoms(free & ~Freedom.ANGLE, views)
        )
        beam = replace(start, beam=beam).adjusted().beam
        return replace(start, beam=replace(beam, free=beam.free | free & Freedom.ANGLE))
    if cone:
        beam = with_source(start.adjusted(10).beam, beam.free, views)
        beam = replace(start, beam=beam).adjusted(20).beam
        if options.axis_pitch_deg and isinstance(beam, Cone):
            beam = replace(start, beam=_leaning(beam, start, np.radians(options.axis_pitch_deg))).adjusted(20).beam
        beam = with_source(beam, free, views)
    elif free != beam.free:
        beam = as_parallel(start.adjusted(10).beam).with_freedoms(free, views)
    return _with_lone_tilt(replace(start, beam=beam))


def _leaning(beam: Cone, start: Start, nominal: float) -> Cone:
    """With the detector pitched against the axis, which an unknown layout cannot show.

    The rays' own pitch shows its sign. Where it is far from the nominal one, the detector faces the source.
    """
    of_rays = float(np.arcsin(np.clip(beam.rise, -0.99, 0.99)))
    pitch = float(np.copysign(nominal, of_rays)) if abs(abs(of_rays) - abs(nominal)) < PITCH_TOLERANCE else of_rays
    rise, perspective = float(np.tan(of_rays - pitch)), beam.perspective / np.cos(pitch)
    beam = replace(beam, pitch=pitch, held_pitch=pitch, rise=rise, perspective=float(perspective))
    return replace(beam, points=rays.triangulate(beam.matrices(), start.tracks.place, beam.points))


def _with_lone_tilt(start: Start) -> Start:
    """No fit moves a lone marker's axis. It is upright, unless the marker's path lies clearly askew."""
    beam, views = start.beam, start.solved
    if len(beam.points) > 1 or not beam.finds(Freedom.TILT):
        return start
    upright, path = beam.with_freedoms(beam.free & ~Freedom.TILT, views), start.tracks.place[views, 0]
    found, naturally = (np.var(path @ either.derivatives()[1][0, 0, :, -1]) for either in (beam, upright))
    beam = beam if naturally - found > (_SHAPE_ERROR * start.detections.size) ** 2 else upright
    return replace(start, beam=replace(beam, free=upright.free))


def _stands_still(detections: Detections) -> bool:
    """Whether most views show one and the same pattern, apart from their shifts."""
    count = detections.seen.sum(axis=1)
    usual = int(np.bincount(count[count > 0], minlength=1).argmax())
    if usual < 2 or np.sum(count == usual) < max(0.5 * np.sum(count > 0), 3):
        return False
    pattern = np.sort(detections.place[count == usual], axis=1)[:, :usual]
    pattern -= pattern.mean(axis=1, keepdims=True)
    motion = np.quantile(np.abs(pattern - np.median(pattern, axis=0)).max(axis=(1, 2)), 0.75)
    return bool(motion < min(0.01 * detections.spread, 8 * np.median(detections.std[detections.seen]) + 0.2))


def _bars(detections: Detections, options: Options) -> Start:
    start = start_fan(detections, options.rig)
    return with_bars_turned(start) if options.method == "refined" else start


def _cross(detections: Detections, options: Options) -> Start:
    """Two groups that are no true cross still give the least squares a start, if they move as a rigid body."""
    start = start_cross(detections)
    if start.solved.sum() < 4:
        return start
    fit = start.adjusted(steps=12)
    rigid = fit.noise_px < max(0.3 * detections.size, 0.02 * detections.spread)
    if rigid and is_cross(fit.beam.points, start.group):
        return start
    if rigid and options.method == "refined" and fit.noise_px < 0.1 * detections.size and start.solved.sum() >= 12:
        return replace(start, layout="free")
    raise NoFitError(Cause.NO_CROSS)


def _free(detections: Detections, options: Options) -> Start:
    """With given identities, the factorisation can be far off where the data are weak, so other guesses compete."""
    if not detections.named:
        return follow(detections, options)
    slot = detections.labelled_slots()
    slot = slot[:, (slot >= 0).sum(axis=0) >= 3]
    if not slot.size:
        raise NoFitError(Cause.FEW_MARKERS, "none has the same identity in three views")
    tracks, views = detections.tracks(slot), slot.max(axis=1) >= 0
    if options.start:
        beam = on_trajectory(options.start, tracks).with_freedoms(options.free, views)
        return Start(beam, detections, slot, np.full(slot.shape[1], -1), "free")
    guesses = [] if options.nominal is None else [from_angles(tracks, options.nominal)]
    if Freedom.ANGLE in options.free:
        guesses = [factorise(tracks), *guesses, from_motion(tracks), from_angles(tracks, np.linspace(-1, 1, len(slot)))]
    guesses = guesses[: 1 if options.method == "moments" else None]
    beams: list[Beam] = [guess.with_freedoms(options.free, views) for guess in guesses]
    if len(beams) > 1:
        fits = [adjust(beam, tracks, Prior(spread=10 * detections.spread), steps=25) for beam in beams]
        noise, order = min(fit.noise for fit in fits), np.argsort(options.abscissa(len(slot)), kind="stable")

        def cost(fit: Adjusted) -> float:
            # Flat layouts look nearly the same when the scan folds back on itself, which few stages do.
            angle = np.unwrap(fit.beam.pose[order[views[order]], Pose.STEPPED])
            folded = abs(angle[-1] - angle[0]) < 0.9 * np.ptp(angle)
            return Adjusted(fit.beam, tracks, noise).cost() + 3 * DECISIVE_CHI2 * folded

        beams = [min(fits, key=cost).beam]
    return Start(beams[0], detections, slot, np.full(slot.shape[1], -1), "free")


_STARTS = {"bars": _bars, "cross": _cross, "free": _free, "column": start_column}
