"""A refusal that helps: its cause, the remedy, and what was seen."""

from collections.abc import Sequence

import numpy as np

from sinocal.model import Cause, Centres, Failure, Misreading
from sinocal.selection.trial import Trial
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import CalibrationError

_NO_CROSS = "The two groups of markers do not lie on two perpendicular lines. Check the groups, or use --rig free."
_LOST = (
    "No markers were found that can be followed through the views as one rigid body. "
    "A free layout needs three or more markers, and views in order of angle: give --angles if they are not. "
    "One marker is enough with --fix-angles. A linogram, a fan scan with its source on a line, needs --rig FILE. "
    "A scan stored as columns × views needs --transpose."
)
_NO_SHADOWS = (
    "No markers were found: {detail}. Fix at least three small, dense markers to the sample. If they are there, check "
    "that the scan is views × columns (--transpose) and that they come out as peaks of attenuation (--values)."
)
_MESSAGES = {
    Cause.NO_PATTERN: _NO_SHADOWS,
    Cause.PERSPECTIVE: _LOST,
    Cause.NO_SHADOWS: _NO_SHADOWS,
    Cause.NO_COLUMN: _LOST,
    Cause.NO_LINES: "The markers do not form a cross: that needs two sizes (in a centres file, two groups) of three or "
    "more markers each, all seen in at least three views. Use --rig free for other layouts.",
    Cause.NO_CROSS: _NO_CROSS,
    Cause.LOST: _LOST,
    Cause.FEW_MARKERS: "Too few markers were found: {detail}. Use more markers, each with one identity in all views, "
    "or give --angles with --fix-angles to find the shifts only.",
    Cause.NOT_RIGID: "No markers were found that move as one rigid body in this geometry: {detail}. A marker may have "
    "slipped during the scan, the rig file may be wrong, the detector may be curved, or the shadows may be round "
    "features of the object. Check --rig and --transpose, and give the markers' --radius, and --angles if the views "
    "are not in order.",
    Cause.OVERLAP: "Shadows overlap in nearly all views, so the closed form has none. Use --method refined.",
    Cause.WRONG_BARS: "The shadows do not fit the rig file: no markers were found with the proportions and a steady "
    "magnification of {detail}. Check the offsets, the pixel size, and that this is a fan scan with the source on a "
    "line.",
    Cause.WRONG_MARKERS: "The shadows do not fit the rig file: in too few views do they lie as its markers would. "
    "Check its positions, and that five or more markers are in view. --rig free needs no positions.",
    Cause.BARS_ALIKE: "The bars cannot be told apart: they have the same proportions, and the shadows fit either way "
    "round. Give the bars different cross-ratios, or add a 'group' column to the centres.",
    Cause.ONE_DEPTH: "The bars lie at one depth: their shadows are magnified alike, so a move of the source cannot be "
    "told from a shift of the detector. Mount the bars at different distances from the detector.",
    Cause.SYMMETRIC_LINE: "The markers of the {detail} line are symmetric about their mean, so their third moment "
    "vanishes and an angle cannot be told from its mirror image. Space them unevenly.",
    Cause.NOTHING_TURNS: "Nothing turns: the markers keep their places against each other in all views, so the data "
    "hold no angles. Check that the stage moved, or give --angles with --fix-angles to find the shifts only.",
    Cause.NO_DETAIL: "The views hold no detail beyond their noise, so they cannot fix the geometry. Check that the "
    "sample was in the beam, or fix markers to it.",
    Cause.NO_TURN: "Nothing in the views changes as the sample turns. Check that the stage moved, and that the sample "
    "was in the beam.",
    Cause.OTHER_ARC: "Opposite views match only if the sample turned through {detail}. Check --angles, or leave out "
    "--fix-angles.",
    Cause.TWO_ARCS: "The views do not fit the stated arc, nor clearly another: opposite ones speak for {detail}. Check "
    "--angles, and that the sample is in the field in all views.",
    Cause.NO_MIRROR: "At no centre are opposite views mirror images: they correlate at only {detail}. Check "
    "--angles, and that the scan is stored view by view, as views × columns (--transpose). Give --axis-pitch for "
    "laminography and --start for any other path. Otherwise fix markers to the sample.",
    Cause.NO_CONJUGATES: "Opposite views share no detail that would place the axis. Check that the sample was in the "
    "beam, or fix markers to it.",
    Cause.NO_CENTRE: "Nothing shows where the axis is: the scan has no opposite views and no air on both sides, and no "
    "centre gives a clearly sharper slice. Give the axis' place with --start, scan half a turn, or fix markers to the "
    "sample.",
    Cause.TRAVELS: "The views travel along the axis, out of the field, as in a helical scan. Give the nominal geometry "
    "with --start, or fix markers to the sample.",
    Cause.NO_OBJECT: "Under the stated geometry, the views correlate at only {detail} with what the other views "
    "predict. Check --angles and --axis-pitch, give --start for any other path, or fix markers to the sample.",
    Cause.OFF_THE_START: "The data contradict the start: nothing in the views moves as it says{detail}. Check "
    "that it belongs to this scan, with its distances and binning, its rows in the views' order, and ASTRA's "
    "conventions. If it does, the sample may have changed or slipped.",
    Cause.FEW_ROWS: "Without markers, a trajectory that is no plain circle takes 12 rows of pixels or more. Give more "
    "rows, or fix markers to the sample.",
    Cause.FEW_VIEWS: "{detail}. Check that --angles are in degrees, and that the beam was on.",
}


class Refusal(CalibrationError):
    """`candidates` are the shadows that were seen, and `band` the rows of a stack in whose sinogram they were."""

    candidates: Centres
    band: tuple[int, int] | None


def message(failure: Failure) -> str:
    """The cause and the remedy."""
    usual = "" if failure.cause is Cause.OFF_THE_START else "no round shadow of one size recurs across the views"
    return _MESSAGES[failure.cause].format(detail=failure.detail or usual)


def misread(how: Misreading) -> str:
    """For a start that fits only under other conventions."""
    flip = {
        Misreading.VIEWS: "Reverse its rows",
        Misreading.TWICE: "Write it for twice the angles",
        Misreading.COLUMNS: "Negate the step to the next column, its third vector",
        Misreading.ROWS: "Negate the step to the next row, its fourth vector",
        Misreading.BOTH: "Negate its third and fourth vectors",
        Misreading.TRANSPOSED: "Exchange its third and fourth vectors, or give --transpose",
    }[how]
    return (
        f"The data contradict the start, but would fit it with {how.value}. {flip}, if that is what was meant. The "
        "other sense of turning or of travel may fit as well, and would mirror the volume."
    )


def best_failure(failures: Sequence[tuple[Trial, Failure]]) -> tuple[Trial, Failure]:
    """The most telling one, in the likeliest way to read the images that showed any shadows."""
    order = list(Cause)
    first = next(
        (trial for trial, failure in failures if order.index(failure.cause) > order.index(Cause.NO_SHADOWS)), None
    )
    if first is None:
        return failures[0]
    alike = [pair for pair in failures if pair[0].hypothesis.way_to_read == first.hypothesis.way_to_read]
    return max(alike, key=lambda pair: order.index(pair[1].cause))


def refusal(text: str, candidates: Centres, looked_at: int, band: tuple[int, int] | None, of_scan: bool) -> Refusal:
    """With an account of the candidates in the views that were looked at."""
    counts = np.bincount(candidates.view)
    counts = counts[counts > 0]
    seen = f"no round shadow in the {looked_at} views that were searched"
    if len(counts):
        many = _range(counts, ".0f")
        seen = f"{many} candidate{'s' * (many != '1')} per view, "
        seen += f"in {len(counts)} of the {looked_at} views that were searched"
    if len(counts) and candidates.radius_px is not None and np.isfinite(candidates.radius_px).any():
        seen += f", with a radius of {_range(candidates.radius_px, '.1f')} px"
    refused = Refusal(f"{text} Seen: {seen}." + " For a scan without markers, use --rig none." * of_scan)
    refused.candidates, refused.band = candidates, band
    return refused


def _range(values: Floats | Ints, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in np.nanquantile(values, [0.1, 0.9])))
