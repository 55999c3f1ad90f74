"""Choose how to learn the markers' layout, from the rig and from what the centres carry."""

from dataclasses import replace

import numpy as np

from sinocal.beams import with_source
from sinocal.beams.beam import Beam
from sinocal.fitting.adjust import Adjusted, adjust
from sinocal.fitting.equations import Prior
from sinocal.fitting.guide import guide_from
from sinocal.fitting.start import Start
from sinocal.model import Detections, Freedom, Options
from sinocal.moments.factorise import NOTHING_TURNS, factorise, from_angles, from_motion
from sinocal.support.arrays import Ints, breadth
from sinocal.support.errors import CalibrationError, InputError
from sinocal.tracking.bars import start_fan
from sinocal.tracking.column import start_column
from sinocal.tracking.cross import SingularCrossError, is_cross, start_cross
from sinocal.tracking.follow import follow
from sinocal.tracking.measured import start_measured

# In χ².
_FOLD_COST = 40.0


def track(detections: Detections, options: Options) -> Start:
    """A first layout, which leans on no view that was set aside unless it must."""
    options, usable = options.for_views(detections.view), detections.set_aside == ""
    if options.rig.markers and detections.dimensions == 1:
        raise InputError("A rig file that lists markers needs a stack, or tracks with rows. Use --rig free.")
    if options.rig.markers and breadth(options.rig.markers) > 1:
        return start_measured(detections.only(usable[:, None]), options)
    wanted, options = options, replace(options, free=options.free.for_tracking)
    start = start_column(detections, options) if wanted.free.steady else None
    start = start or _find_start(detections, options)
    if start.layout != "free" and not usable.all() and (start.solved & usable).sum() >= 3:
        start = _find_start(detections.only(usable[:, None]), options)
    start = replace(start, detections=detections, slot=np.where(usable[:, None], start.slot, -1))
    if start.solved.sum() < 2:
        raise CalibrationError(
            "Shadows overlap in nearly all views, so the closed form has none. Use --method refined."
        )
    return _set_free(start, options, wanted)


def _set_free(start: Start, tracking: Options, options: Options) -> Start:
    """With the source that the options ask for, and all their freedoms but a steady stage, which comes last."""
    beam, free = start.beam, options.free.plus(Freedom.SHIFT)
    if start.layout == "column":
        return replace(start, beam=with_source(beam, beam.free)) if options.perspective else start
    cone = bool(options.perspective) or beam.finds(Freedom.PERSPECTIVE)
    if not cone and free == tracking.free:
        return start
    beam = start.polished(tracking, 10).beam
    if cone:
        start = replace(start, beam=with_source(beam, beam.free).centred(start.solved))
        return replace(start, beam=with_source(start.polished(tracking, 20).beam, free))
    return replace(start, beam=beam.freed(free))


def _find_start(detections: Detections, options: Options) -> Start:
    """In closed form for bars or a cross, else from given or followed tracks."""
    rig, singular = options.rig, None
    if rig.layout == "bars":
        return start_fan(detections, rig)
    if Freedom.ANGLE not in options.free:
        return _free(detections, options)
    if _stands_still(detections):
        raise CalibrationError(NOTHING_TURNS)
    if rig.layout != "free" and detections.dimensions == 1:
        try:
            return _checked_cross(detections, options)
        except SingularCrossError as error:
            if rig.layout == "cross" or options.method == "moments":
                raise
            singular = error
        except CalibrationError:
            if rig.layout == "cross":
                raise
    try:
        start = _free(detections, options)
    except CalibrationError as error:
        raise singular or error from None
    # Only the views' order, or given identities, can tell a symmetric line from its mirror image.
    unnamed, abscissa = (detections.marker < 0).all(), options.abscissa(len(start.slot))
    if singular and unnamed and guide_from(start.beam, start.solved, abscissa) is None:
        raise singular
    return start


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


def _checked_cross(detections: Detections, options: Options) -> Start:
    """Two groups that are no true cross still give the least squares a start, if they move as a rigid body."""
    start = start_cross(detections)
    if start.solved.sum() < 4:
        return start
    fit = start.polished(options, steps=12)
    rigid = fit.noise_px < max(0.3 * detections.size, 0.02 * detections.spread)
    if rigid and is_cross(fit.beam.points, start.group):
        return start
    if rigid and options.method == "refined" and fit.noise_px < 0.1 * detections.size and start.solved.sum() >= 12:
        return replace(start, layout="free")
    raise CalibrationError("The two sizes of marker do not lie on two perpendicular lines. Use --rig free.")


def _free(detections: Detections, options: Options) -> Start:
    slot = detections.labelled_slots()
    if (slot >= 0).sum() > 0.5 * detections.seen.sum():
        return _labelled(detections, slot[:, (slot >= 0).sum(axis=0) >= 3], options)
    nominal = options.nominal
    try:
        return follow(detections, options)
    except CalibrationError:
        # Nominal angles can be wrong even in their order.
        if nominal is None or Freedom.ANGLE not in options.free or abs(np.sign(np.diff(nominal)).mean()) == 1:
            raise
        return follow(detections, replace(options, angles_deg=None))


def _labelled(detections: Detections, slot: Ints, options: Options) -> Start:
    """The factorisation can be far off where the data are weak, so other guesses compete with it."""
    if not slot.size:
        raise CalibrationError("No marker is seen in three views. Give each marker the same identity in all views.")
    tracks = detections.tracks(slot)
    guesses = [] if options.nominal is None else [from_angles(tracks, options.nominal)]
    if Freedom.ANGLE in options.free:
        guesses = [factorise(tracks), *guesses, from_motion(tracks), from_angles(tracks, np.linspace(-1, 1, len(slot)))]
    beams: list[Beam] = [guess.freed(options.free) for guess in guesses[: 1 if options.method == "moments" else None]]
    if len(beams) > 1:
        fits = [adjust(beam, tracks, Prior(spread=10 * detections.spread), steps=25) for beam in beams]
        noise, order = min(fit.noise for fit in fits), np.argsort(options.abscissa(len(slot)), kind="stable")

        def cost(fit: Adjusted) -> float:
            # Flat layouts look nearly the same when the scan folds back on itself, which few stages do.
            angle = np.unwrap(fit.beam.pose[order[tracks.seen.sum(axis=1)[order] > 0], 0])
            folded = abs(angle[-1] - angle[0]) < 0.9 * np.ptp(angle)
            return Adjusted(fit.beam, tracks, noise).cost() + _FOLD_COST * folded

        beams = [min(fits, key=cost).beam]
    return Start(beams[0], detections, slot, np.full(slot.shape[1], -1), "free")
