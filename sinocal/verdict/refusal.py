"""A refusal that helps: its cause, the remedy, and what was seen."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from sinocal.model import Cause, Centres, Failure, Misreading
from sinocal.selection.trial import Trial
from sinocal.support.arrays import Floats, Ints
from sinocal.support.errors import CalibrationError

_LOST = (
    "No markers were found that can be followed through the views. Give --angles if the views are out of order, "
    "with --fix-angles for fewer than three markers, or --rig FILE for a linogram."
)
_NO_SHADOWS = "No markers were found: {detail}. Check --values and --transpose, or use --rig none."
_NO_CROSS = "The markers do not form a cross of two sizes on two perpendicular lines. Use --rig free."
_MESSAGES = {
    Cause.NO_PATTERN: _NO_SHADOWS,
    Cause.PERSPECTIVE: _LOST,
    Cause.NO_SHADOWS: _NO_SHADOWS,
    Cause.NO_COLUMN: _LOST,
    Cause.NO_LINES: _NO_CROSS,
    Cause.NO_CROSS: _NO_CROSS,
    Cause.LOST: _LOST,
    Cause.FEW_MARKERS: "Too few markers were found: {detail}. Give --angles with --fix-angles to find the shifts only.",
    Cause.NOT_RIGID: "No markers were found that move as one rigid body: {detail}. Check that they are firmly "
    "fixed, and that --rig, --radius and --angles are right.",
    Cause.OVERLAP: "Shadows overlap in nearly all views, so the closed form has none. Use --method refined.",
    Cause.WRONG_BARS: "The shadows do not fit the rig file: none have the proportions of {detail}. Check its offsets "
    "and its pixel size.",
    Cause.WRONG_MARKERS: "The shadows do not fit the rig file in enough views. Check its positions, or use --rig free.",
    Cause.BARS_ALIKE: "The bars cannot be told apart, since they have the same proportions. Give them different "
    "cross-ratios, or add a 'group' column to the centres.",
    Cause.ONE_DEPTH: "The bars lie at one depth, so a move of the source cannot be told from a shift. Mount them at "
    "different distances from the detector.",
    Cause.SYMMETRIC_LINE: "The markers of the {detail} line are symmetric about their mean, so an angle cannot be told "
    "from its mirror image. Space them unevenly.",
    Cause.NOTHING_TURNS: "Nothing turns: the markers keep their places against each other. Check that the stage moved, "
    "or give --angles with --fix-angles.",
    Cause.NO_DETAIL: "The views hold no detail beyond their noise, and no markers. Check that the sample was in "
    "the beam.",
    Cause.NO_TURN: "Nothing changes from view to view. Check that the stage moved, or give --angles for a "
    "round sample.",
    Cause.OTHER_ARC: "Opposite views match only if the sample turned through {detail}. Check --angles, or leave out "
    "--fix-angles.",
    Cause.TWO_ARCS: "The views do not fit the stated arc: opposite ones speak for {detail}. Check --angles.",
    Cause.NO_ARC: "The views show no half turn in equal steps: give --angles FILE or FIRST:LAST{detail}.",
    Cause.NO_MIRROR: "At no centre are opposite views mirror images: they correlate at only {detail}. Check --angles "
    "and that the scan is stored view by view (--transpose), give --axis-pitch, or fix markers to the sample.",
    Cause.MOVES: "The sample moves from view to view. Leave out --steady.",
    Cause.NO_CONJUGATES: "Opposite views share no detail that would place the axis. Fix markers to the sample.",
    Cause.NO_CENTRE: "Nothing shows where the axis is: the arc is short, and the object overfills the detector. Give "
    "the axis' place with --start, or fix markers to the sample.",
    Cause.TRAVELS: "The views travel along the axis, as in a helical scan. Give the nominal geometry with --start.",
    Cause.NO_OBJECT: "The views correlate at only {detail} with what the others predict. Check --angles and "
    "--axis-pitch, or give --start.",
    Cause.OFF_THE_START: "The data contradict the start{detail}. Check its distances, its binning and its order of "
    "views.",
    Cause.MISREAD: "The data contradict the start, but would fit it with {detail}. {correction}, if that was meant.",
    Cause.FEW_ROWS: "Without markers, a path that is no plain circle takes 12 rows of pixels or more. Give more rows.",
    Cause.FEW_VIEWS: "{detail}. Check that --angles are in degrees, and that the beam was on.",
}
_CORRECTIONS = {
    Misreading.VIEWS.value: "Reverse its rows",
    Misreading.TWICE.value: "Write it for twice the angles",
    Misreading.COLUMNS.value: "Negate its third vector",
    Misreading.ROWS.value: "Negate its fourth vector",
    Misreading.BOTH.value: "Negate its third and fourth vectors",
    Misreading.TRANSPOSED.value: "Exchange its third and fourth vectors, or give --transpose",
}


class Refusal(CalibrationError):
    """`candidates` are the shadows that were seen, and `band` the rows of a stack in whose sinogram they were.

    One that is `of_markers` ends with an account of them.
    """

    candidates: Centres
    band: tuple[int, int] | None
    of_markers: bool

    @classmethod
    def of(cls, text: str, candidates: Centres, band: tuple[int, int] | None, looked_at: int | None = None) -> Self:
        """A refusal of markers gives the number of views that were `looked_at`."""
        refusal = cls(text if looked_at is None else f"{text} Seen: {_account(candidates, looked_at)}.")
        refusal.candidates, refusal.band, refusal.of_markers = candidates, band, looked_at is not None
        return refusal


def message(failure: Failure) -> str:
    """The cause and the remedy, in two sentences at most."""
    text = _MESSAGES[failure.cause]
    usual = "no round shadow recurs" if text is _NO_SHADOWS else ""
    return text.format(detail=failure.detail or usual, correction=_CORRECTIONS.get(failure.detail))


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


def _account(candidates: Centres, looked_at: int) -> str:
    counts = np.bincount(candidates.view)
    counts = counts[counts > 0]
    if not len(counts):
        return f"no round shadow in {looked_at} views"
    many = _range(counts, ".0f")
    account = f"{many} candidate{'' if many == '1' else 's'}"
    if candidates.radius_px is not None and np.isfinite(candidates.radius_px).any():
        account += f" of radius {_range(candidates.radius_px, '.1f')} px"
    return f"{account} in {len(counts)} of {looked_at} views"


def _range(values: Floats | Ints, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in np.nanquantile(values, [0.1, 0.9])))
