"""The initial estimate on a circle. It becomes the prior, so it stands wherever no residual model knows better."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.beams.cone import Cone
from sinocal.markerless.arc import customary_arc, full_turn
from sinocal.markerless.conjugate_rays import overlap
from sinocal.markerless.ends import gap_between_the_ends
from sinocal.markerless.flat_sample import follow_flat_sample
from sinocal.markerless.mirror_search import NEARLY_HALF_A_TURN, NOISY, SHORT_SCAN, Match, mirror_search
from sinocal.markerless.moves import axes_of, steady_beam, with_shifts
from sinocal.markerless.neighbours import jitter, repeat_within_a_turn
from sinocal.markerless.parameters import USUAL_ARC_STD, Prior
from sinocal.markerless.sharpness import sharpest_centre
from sinocal.markerless.stated import Arc, Stated
from sinocal.markerless.views import Views, has_detail
from sinocal.markerless.volume import TILT_SERIES
from sinocal.markerless.whole_object import centre_and_shifts, centres_of_mass, shifts_from_row_sums
from sinocal.model import Cause, NoFitError
from sinocal.support.arrays import Floats
from sinocal.support.chance import DECISIVE, significant_stds

# The error of a nominal tilt, and of that from a flat sample's stretch.
USUAL_TILT_STD, _STRETCH_TILT_STD = np.radians([2.5, 0.25]).tolist()
# In widths of the detector: the error of a centre that was matched or stated, and of one from the centres of mass.
_CENTRE_STD, _MASS_CENTRE_STD = 0.01, 0.1
# In widths: with neither air nor opposite views, nearly any geometry has an object, and this much error may not show.
_UNCHECKED = 0.005
# In steps of the key views: the least error of the gap between the ends of half a turn.
_GAP_STD = 0.25
# In widths: no stage that makes half a turn wanders this far. The registration has followed the object's own detail.
_MOST_MOTION = 0.1
# The overlap up to which only the ends meet.
_ENDS = np.radians(6)
# In pixels of the views: shifts from a whole object's moments that are clearly more than their noise.
_CLEAR_SHIFT = 0.3


@dataclass(frozen=True, eq=False)
class Initial:
    """The `beam` that the fit starts from, its `prior`, and the mirror `match` if there is one.

    If the `arc_is_open`, there are no nominal angles, and the fit has to settle it.
    """

    beam: Cone
    prior: Prior
    match: Match | None = None
    is_flat: bool = False
    arc_is_open: bool = False


def on_a_circle(views: Views, angle: Floats, stated: Stated) -> Initial:
    """Raises `NoFitError` where nothing shows the centre."""
    no_shifts = np.zeros((len(angle), 2))

    def prior(nominal: Cone, centre_std: float, shifts: Floats = no_shifts) -> Prior:
        return Prior(
            views, nominal, shifts, nominal, angle, centre_std, USUAL_TILT_STD, stated.perspective, stated.steady
        )

    if views.is_stack and np.ptp(angle) < TILT_SERIES and (flat := follow_flat_sample(views, angle, stated.tilt)):
        tilt, path = flat
        centre, across = centre_and_shifts(path[:, 0], angle)
        shifts = no_shifts if stated.steady else np.column_stack([across, path[:, 1] - path[:, 1].mean()])
        nominal = steady_beam(angle, centre, tilt)
        # Dense lumps on an even section can pass for an object in air.
        known = replace(
            prior(nominal, _CENTRE_STD * views.width, shifts),
            views=replace(views, shadow=None),
            tilt_std=_STRETCH_TILT_STD,
        )
        return Initial(with_shifts(nominal, shifts), known, is_flat=True)
    shifts, trusted = (no_shifts, no_shifts) if stated.steady else _shifts(views, angle, stated)
    match = None
    if np.ptp(angle) > NEARLY_HALF_A_TURN:
        match, with_the_shifts = _mirror_match(views, angle, shifts, stated)
        if not with_the_shifts:
            shifts = trusted = no_shifts
    if not (match and match.is_close) and not has_detail(
        views.values - np.median(views.values[:: len(angle) // 8], axis=0)
    ):
        # Only a round object on the axis looks the same from all sides, and that is its own mirror image.
        raise NoFitError(Cause.NO_TURN)
    if match is None:
        centre, centre_std = _centre_without_mirror_images(views, angle, shifts, stated)
        nominal = steady_beam(angle, centre, stated.tilt)
        unchecked = 0.0 if views.shadow else _UNCHECKED * views.width
        return Initial(
            with_shifts(nominal, shifts), replace(prior(nominal, centre_std, trusted), unchecked_px=unchecked)
        )
    arc_std, arc_is_open = USUAL_ARC_STD, stated.arc is Arc.UNKNOWN
    if arc_is_open and match.stretch * np.ptp(angle) <= SHORT_SCAN:
        match, arc_std, arc_is_open = _by_its_ends(_steadied(views, shifts, stated.tilt), angle, match, stated)
    nominal = steady_beam(angle, match.centre, stated.tilt, match.perspective)
    true_angle = angle.mean() + match.stretch * (angle - angle.mean())
    if stated.arc is Arc.UNKNOWN and repeat_within_a_turn(views, true_angle):
        raise NoFitError(Cause.NO_ARC)
    if (match.stretch != 1 or stated.arc is Arc.UNKNOWN) and not stated.steady:
        shifts, trusted = _shifts(views, true_angle, replace(stated, arc=Arc.NOMINAL))
    course = steady_beam(true_angle, match.centre, stated.tilt, match.perspective)
    if stated.arc is Arc.UNKNOWN:
        nominal = course
    centre_std = float(np.hypot(_CENTRE_STD * views.width, shifts[:, 0].std()))
    known = replace(prior(nominal, centre_std, trusted), course=course, progress=true_angle, arc_std=arc_std)
    return Initial(with_shifts(course, shifts), known, match, arc_is_open=arc_is_open)


def _by_its_ends(views: Views, angle: Floats, match: Match, stated: Stated) -> tuple[Match, float, bool]:
    """The match of about half a turn with the arc that its ends show, that arc's std, and whether it is still open."""
    gap, std = gap_between_the_ends(views, match.stretch * angle, match.centre)
    # Views at the ends may have been left out.
    whole = full_turn(stated.steps)
    arc = (np.pi - gap) * whole / float(np.ptp(angle))
    std = min(float(np.hypot(std, _GAP_STD * np.ptp(angle) * match.stretch / len(angle))), USUAL_ARC_STD)
    if customary := customary_arc(arc, std, stated.steps, DECISIVE):
        return replace(match, stretch=customary / whole), USUAL_ARC_STD, False
    return replace(match, stretch=arc / whole), std, True


def _shifts(views: Views, angle: Floats, stated: Stated) -> tuple[Floats, Floats]:
    """Each view's, and those of them that are sure enough to be the prior's mean."""
    shifts, trusted = jitter(views, angle, stated.tilt), np.zeros((len(angle), 2))
    if np.ptp(angle) > NEARLY_HALF_A_TURN:
        shifts[:, shifts.std(axis=0) > _MOST_MOTION * views.width] = 0
    if views.shadow is None or stated.perspective or stated.arc is Arc.UNKNOWN:
        return shifts, trusted
    along = shifts_from_row_sums(_steadied(views, 0 * shifts, stated.tilt)) if views.is_stack else None
    if along is not None:
        shifts[:, 1] = along
        if along.std() > _CLEAR_SHIFT * views.row_height:
            trusted[:, 1] = along
    path, error = _path_of_the_mass(views, views.shadow, shifts, stated.tilt)
    if error < views.pixel:
        shifts[:, 0] = centre_and_shifts(path, angle)[1]
        if shifts[:, 0].std() > max(_CLEAR_SHIFT * views.pixel, significant_stds() * error):
            trusted[:, 0] = shifts[:, 0]
    return shifts, trusted


def _path_of_the_mass(views: Views, shadow: tuple[float, float], shifts: Floats, tilt: float) -> tuple[Floats, float]:
    """Across the axis, with its error."""
    middles, error = centres_of_mass(views, shadow)
    return (middles - shifts[:, 1] * np.sin(tilt)) / np.cos(tilt), error


def _mirror_match(views: Views, angle: Floats, shifts: Floats, stated: Stated) -> tuple[Match | None, bool]:
    """The match if it is significant, and whether it was found with these shifts, or without any."""
    match, with_the_shifts = mirror_search(_steadied(views, shifts, stated.tilt), angle, stated), True
    if shifts.std() > views.pixel / 2 and not match.is_close:
        # The shifts may have followed the detail of a truncated object, or made up for a wrong arc.
        plain = mirror_search(_steadied(views, 0 * shifts, stated.tilt), angle, stated)
        if plain.leads(match) and (views.shadow is None or plain.stretch != 1):
            match, with_the_shifts = plain, False
    if stated.arc is Arc.FIXED and match.stretch != 1:
        arc = np.degrees(np.ptp(angle))
        raise NoFitError(Cause.OTHER_ARC, f"{match.stretch * arc:.4g}°, not the stated {arc:.4g}°")
    if match.is_significant:
        return match, with_the_shifts
    if stated.arc is Arc.UNKNOWN:
        raise NoFitError(Cause.NO_ARC)
    # The two ends of half a turn may be too noisy or too far apart to match. An object in air does not need them, if
    # its mass is the same in all views.
    is_whole = views.shadow and (match.neighbours < NOISY or centres_of_mass(views, views.shadow)[1] < views.pixel)
    if overlap(angle) >= (_ENDS if is_whole else 0):
        raise match.failure
    return None, with_the_shifts


def _centre_without_mirror_images(views: Views, angle: Floats, shifts: Floats, stated: Stated) -> tuple[float, float]:
    """With its error."""
    if views.shadow:
        centre, _ = centre_and_shifts(_path_of_the_mass(views, views.shadow, shifts, stated.tilt)[0], angle)
        return float(np.clip(centre, views.u[0], views.u[-1])), _MASS_CENTRE_STD * views.width
    if stated.centre is not None:
        return stated.centre, _CENTRE_STD * views.width
    if sharpest := sharpest_centre(views, with_shifts(steady_beam(angle, 0.0, stated.tilt), shifts)):
        return sharpest
    raise NoFitError(Cause.NO_CENTRE)


def _steadied(views: Views, shifts: Floats, tilt: float) -> Views:
    """Without their shifts and tilt."""
    if not (shifts.any() or tilt):
        return views
    placing = np.tile(np.eye(3), (len(shifts), 1, 1))
    placing[:, :2, :2] = axes_of(tilt).T
    placing[:, :2, 2] = shifts @ axes_of(tilt)
    return views.warped(placing)
