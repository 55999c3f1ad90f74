"""Choose how to learn the markers' layout, from the rig and from what the centres carry."""

from dataclasses import replace

import numpy as np

from sinocal.arrays import Floats, Ints, Mask
from sinocal.errors import CalibrationError
from sinocal.options import Options
from sinocal.rig import FanRig
from sinocal.solvers.adjust import Fit, adjust
from sinocal.solvers.bars import start_fan
from sinocal.solvers.bundle import NO_PRIOR, Prior
from sinocal.solvers.cross import NOTHING_TURNS, SingularCrossError, is_cross, start_cross
from sinocal.solvers.factorise import factorise, from_angles, from_motion
from sinocal.solvers.follow import follow
from sinocal.solvers.growth import with_fits
from sinocal.solvers.locate import guide_from
from sinocal.solvers.models import Fan, Model
from sinocal.solvers.sightings import Sightings
from sinocal.solvers.start import Start

_NEARLY_SYMMETRIC = 0.05
# In χ².
_FOLD_COST = 40.0


def nominal_radians(options: Options) -> Floats | None:
    """The nominal angles, if there are any."""
    return None if options.angles_deg is None else np.radians(options.angles_deg)


def base_prior(options: Options) -> Prior:
    """Pinned angles with --fix-angles, and else no belief."""
    return Prior(nominal_radians(options), 0.0) if options.fix_angles else NO_PRIOR


def find_start(sightings: Sightings, options: Options, grouped: bool = False) -> Start:
    """A first layout: in closed form for a cross or a fan rig, else from given or followed tracks."""
    rig = options.rig
    if isinstance(rig, FanRig):
        return start_fan(sightings, rig, grouped)
    if not options.fix_angles and _stands_still(sightings):
        raise CalibrationError(NOTHING_TURNS)
    singular = None
    if rig.layout != "free" and sightings.place.shape[2] == 1 and not options.fix_angles:
        try:
            return _checked_cross(sightings, options)
        except SingularCrossError as error:
            if rig.layout == "cross" or options.method == "moments":
                raise
            singular = error
        except CalibrationError:
            if rig.layout == "cross":
                raise
    try:
        start = _free(sightings, options)
    except CalibrationError as error:
        raise singular or error from None
    # Only the views' order, or given identities, can tell a symmetric line from its mirror image.
    if (
        singular
        and (sightings.marker < 0).all()
        and guide_from(start.model, start.solved, abscissa(options, len(start.slot))) is None
    ):
        raise singular
    return start


def abscissa(options: Options, views: int) -> Floats:
    """What the angles are expected to follow smoothly: the nominal ones, or else the views' order."""
    nominal = nominal_radians(options)
    return np.arange(views, dtype=float) if nominal is None else nominal


def _stands_still(sightings: Sightings) -> bool:
    """Whether most views show one and the same pattern, apart from their shifts."""
    count = sightings.seen.sum(axis=1)
    usual = int(np.bincount(count[count > 0], minlength=1).argmax())
    if usual < 2 or np.sum(count == usual) < max(0.5 * np.sum(count > 0), 3):
        return False
    pattern = np.sort(sightings.place[count == usual], axis=1)[:, :usual]
    pattern -= pattern.mean(axis=1, keepdims=True)
    motion = np.quantile(np.abs(pattern - np.median(pattern, axis=0)).max(axis=(1, 2)), 0.75)
    return bool(motion < min(0.01 * sightings.spread, 8 * np.median(sightings.std[sightings.seen]) + 0.2))


def polished(start: Start, sightings: Sightings, options: Options, steps: int = 100) -> Fit[Model]:
    """Least squares on the start's tracks."""
    model, tracks = start.model, sightings.tracks(start.slot)
    if not isinstance(model, Fan):
        return adjust(model, tracks, base_prior(options), steps=steps)
    fit: Fit[Model] = adjust(anchored(model, start.solved, options), tracks, steps=steps)
    # A tilt can make a nearly symmetric bar look as if it lay the other way round.
    for bar in range(len(model.bars) * (options.method == "refined")):
        member, offset = model.bar == bar, model.offset.copy()
        offset[member] = -offset[member][::-1]
        if 1e-6 < np.abs(offset - model.offset).max() / np.ptp(offset[member]) < _NEARLY_SYMMETRIC:
            turned = model.on_bars(offset=offset)
            trial: Fit[Model] = adjust(anchored(turned, start.solved, options), tracks, steps=steps)
            if Fit(trial.model, tracks, fit.noise).cost() < fit.cost():
                model, fit = turned, trial
    return fit


def anchored(model: Fan, ok: Mask, options: Options) -> Fan:
    """The first ok view gets no shift, and the source 0; the rig's `first_source` applies to view 0 only."""
    assert isinstance(options.rig, FanRig)
    first = int(np.argmax(ok))
    return model.anchored(first, 0.0 if first else (options.rig.first_source or 0.0) / options.rig.pixel_size)


def _checked_cross(sightings: Sightings, options: Options) -> Start:
    """Two groups that are no true cross still give the least squares a start, if they move as a rigid body."""
    start = start_cross(sightings)
    if start.solved.sum() < 4:
        return start
    fit = polished(start, sightings, options, steps=12)
    rigid = fit.noise_px < max(0.3 * sightings.size, 0.02 * sightings.spread)
    if rigid and is_cross(fit.model.points, start.group):
        return start
    if rigid and options.method == "refined" and fit.noise_px < 0.1 * sightings.size and start.solved.sum() >= 12:
        return replace(start, layout="free")
    raise CalibrationError("The two sizes of marker do not lie on two perpendicular lines. Use --rig free.")


def _free(sightings: Sightings, options: Options) -> Start:
    slot = sightings.labelled_slots()
    if (slot >= 0).sum() > 0.5 * sightings.seen.sum():
        return _labelled(sightings, slot[:, (slot >= 0).sum(axis=0) >= 3], options)
    nominal = nominal_radians(options)
    try:
        return follow(sightings, options, nominal)
    except CalibrationError:
        # Nominal angles can be wrong even in their order.
        if nominal is None or options.fix_angles or (np.diff(nominal) > 0).all() or (np.diff(nominal) < 0).all():
            raise
        return follow(sightings, options, None)


def _labelled(sightings: Sightings, slot: Ints, options: Options) -> Start:
    """The factorisation can be far off where the data are weak, so other guesses compete with it."""
    if not slot.size:
        raise CalibrationError("No marker is seen in three views. Give each marker the same identity in all views.")
    tracks, nominal = sightings.tracks(slot), nominal_radians(options)
    guesses = [] if options.fix_angles else [factorise(tracks)]
    if nominal is not None and (options.fix_angles or options.method == "refined"):
        guesses.append(from_angles(tracks, nominal))
    if options.method == "refined" and not options.fix_angles:
        guesses += [from_motion(tracks), from_angles(tracks, np.linspace(-1, 1, len(slot)))]
    models = [with_fits(guess, options) for guess in guesses]
    if len(models) > 1:
        fits = [adjust(model, tracks, Prior(spread=10 * sightings.spread), steps=25) for model in models]
        noise, order = min(fit.noise for fit in fits), np.argsort(abscissa(options, len(slot)), kind="stable")

        def cost(fit: Fit[Model]) -> float:
            # Flat layouts look nearly the same when the scan folds back on itself, which few stages do.
            angle = np.unwrap(fit.model.pose[order[tracks.seen.sum(axis=1)[order] > 0], 0])
            folded = abs(angle[-1] - angle[0]) < 0.9 * np.ptp(angle)
            return Fit(fit.model, tracks, noise).cost() + _FOLD_COST * folded

        models = [min(fits, key=cost).model]
    return Start(models[0], slot, np.full(slot.shape[1], -1), "free")
