"""Balls in a stack, dark or bright: learn their sizes from a few views, then find them a view at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from sinocal.detection.ball_fit import Balls, fit_balls
from sinocal.detection.peaks import strongest
from sinocal.detection.spots import BINNED_RADIUS, Patches, SpotFinder, cut_patches
from sinocal.model import Centres, Exposure, Scan, Stored, mean_of_trusted
from sinocal.model.shadow import near_hint
from sinocal.support.arrays import Floats, Mask
from sinocal.support.progress import tracked
from sinocal.support.threads import in_threads, streamed

_FACTORS = (1, 2, 3, 4, 6, 9, 13, 19, 28, 40)
# In standard deviations of the clutter, in frames of up to so many pixels.
_SIGNIFICANT, _USUAL_PIXELS = 4.0, 2**17
_RARE = 3.2
_CLEAR = 12.0
# Faint spots are noise if this share of them has a like of the other sign.
_MIRRORED = 0.4
_LEAST_RADIUS_PX = 1.3
_LEAST_ROUNDNESS, _CLEARLY_ROUND = 0.12, 0.5
_MOST_CANDIDATES = 40
_MOST_BALLS = 150
# Against the densest round features: what is this much fainter for its size belongs to the object.
_LEAST_DENSITY = 0.4
# One kind spans radii within this ratio of its own.
_KIND_RATIO = 1.35
# In radii: a centre this near belongs to the same feature.
_COVERED = 0.8
_CHUNK_PIXELS = 2**25
_CHUNK_VIEWS = 32


@dataclass(frozen=True)
class BallKind:
    """Balls of about one radius, in pixels. `least_contrast` makes a spot, and `height` is negative if bright.

    Both are measured under `exposure`.
    """

    radius: float
    height: float
    least_contrast: float
    exposure: Exposure


@dataclass(frozen=True, eq=False)
class BallModel:
    """The kinds, and the (column, row) of the balls in each frame that was looked at.

    They are `ambiguous` if most frames hold another round feature that is nearly as strong.
    """

    kinds: tuple[BallKind, ...]
    centres: list[Floats]
    ambiguous: bool


def learn_balls(frames: list[Stored], exposure: Exposure, hint: float | None = None) -> BallModel | None:
    """The densest round features that recur across the frames, or None if there are none."""
    found = in_threads(lambda frame: _round_features(frame, exposure), frames, frames[0].size)
    found = [rows[near_hint(rows[:, 2], hint)] for rows in found]
    frame = np.repeat(np.arange(len(frames)), [len(rows) for rows in found])
    column, row, radius, height, roundness, significance = np.concatenate(found).T
    least = int(np.ceil(0.6 * len(frames)))
    # Markers are denser than the object's own round features. So is noise, but that only just clears the threshold.
    merit = np.abs(height) / np.sqrt(radius) * np.sqrt(roundness) * np.minimum(significance - _SIGNIFICANT + 0.1, 3)
    sign = max((1, -1), key=lambda sign: np.sort(merit[sign * height > 0])[::-1][: 4 * len(frames)].sum())
    left = np.flatnonzero(sign * height > 0)
    if len(left) < least:
        return None
    lead = left[np.argsort(-merit[left])[: 3 * len(frames)]]
    # There may be fewer than three balls, and then the noise that fills the list sets no standard.
    lead = lead[merit[lead] > _LEAST_DENSITY**2 * np.median(merit[lead[: len(frames)]])]
    left = left[merit[left] > _LEAST_DENSITY * np.median(merit[lead])]
    kinds: list[BallKind] = []
    taken = np.zeros(len(frame), dtype=bool)
    while len(left) >= least:
        near = np.abs(np.log(radius[left] / radius[left, None])) < np.log(_KIND_RATIO)
        members = left[near[(near @ merit[left]).argmax()]]
        size, peak = float(np.median(radius[members])), float(np.median(height[members]))
        # Noise mimics small balls too, but only just clears the threshold.
        convincing = not kinds or np.median(significance[members]) > 1.6 * _SIGNIFICANT
        faint = np.median(significance[members]) < _CLEAR
        # It also gives as many of the other sign.
        opposite = (sign * height < 0) & (np.abs(np.log(radius / size)) < np.log(_KIND_RATIO))
        mirrored = np.sum(opposite & (merit > merit[members].min()))
        convincing &= not faint or mirrored < max(_MIRRORED * len(members), 4 * len(frames))
        if len(np.unique(frame[members])) >= least and convincing:
            if not kinds and faint:
                size, peak = _averaged(frames, exposure, size, peak, max(len(members) // len(frames), 4))
            finder = SpotFinder(exposure, size)
            smooth, contrast = finder.smooth(frames[len(frames) // 2]), _contrast(size, peak)
            rare = np.sqrt(_RARE**2 + _elsewhere(smooth)) * finder.clutter(smooth)
            threshold = float(np.clip(rare, 0.5 * contrast, 0.9 * contrast))
            kinds.append(BallKind(size, peak, threshold, exposure))
            taken[members] = True
        left = np.setdiff1d(left[np.abs(np.log(radius[left] / size)) > np.log(_KIND_RATIO)], members)
    centres = [np.column_stack([column, row])[taken & (frame == index)] for index in range(len(frames))]
    if not kinds:
        return None
    return BallModel(tuple(kinds), centres, bool(np.sum(merit[~taken] > 0.5 * np.median(merit[taken])) >= least))


def _elsewhere(smooth: Floats) -> float:
    """In more pixels, chance gives stronger spots. This much of a squared significance allows for that."""
    return float(2 * np.log(max(smooth.size / _USUAL_PIXELS, 1)))


def _averaged(
    frames: list[Stored], exposure: Exposure, radius: float, height: float, count: int
) -> tuple[float, float]:
    """The radius and height of the mean of the strongest spots. Single faint balls that pass a test look too small."""
    for _ in range(3):
        finder, parts = SpotFinder(exposure, radius), []
        for frame in frames:
            spots = finder.find(finder.smooth(frame), np.sign(height), 0.3 * _contrast(radius, height), count).centre
            parts.append(cut_patches(frame, exposure, spots, 1.5 * radius, np.zeros((0, 3))))
        patches = Patches.joined(parts)
        mean = Patches(mean_of_trusted(patches.values)[None], np.zeros((1, 2)), np.zeros((1, 2)), patches.factor)
        ball = fit_balls(mean, radius, 5)
        if not (ball.height[0] * height > 0 and ball.radius[0] > _LEAST_RADIUS_PX):
            break
        radius, height = float(ball.radius[0]), float(ball.height[0])
    return radius, height


def _contrast(radius: float, height: float) -> float:
    """The contrast that the spot finder gives a ball of this shape."""
    finder = SpotFinder(Exposure(), radius)
    side = 12 * finder.factor
    distance = np.hypot(*(np.mgrid[:side, :side] - side / 2 + 0.25 * finder.factor + 0.5))
    ball = abs(height) * np.sqrt(np.maximum(1 - (distance / radius) ** 2, 0))
    return float(finder.find(finder.smooth(ball), 1, 0, 1).contrast[0])


def _round_features(stored: Stored, exposure: Exposure) -> Floats:
    """Rows of (column, row, radius, height, roundness, significance): each feature once, at its best size."""
    rows = [np.zeros((0, 6))]
    for factor in (factor for factor in _FACTORS if 5 * factor <= min(stored.shape)):
        radius = max(BINNED_RADIUS * factor, 1.8)
        finder = SpotFinder(exposure, radius)
        smooth = finder.smooth(stored)
        clutter = finder.clutter(smooth) + 1e-6
        elsewhere = _elsewhere(smooth)
        least = np.sqrt(_SIGNIFICANT**2 + elsewhere) * clutter
        found = [finder.find(smooth, sign, least, _MOST_CANDIDATES) for sign in (1, -1)]
        spots = np.concatenate([part.centre for part in found])
        significance = np.sqrt((np.concatenate([part.contrast for part in found]) / clutter) ** 2 - elsewhere)
        if len(spots):
            balls = fit_balls(cut_patches(stored, exposure, spots, radius, np.zeros((0, 3))), radius, 5)
            good = (np.abs(np.log(balls.radius / radius)) < 0.5) & (balls.radius > _LEAST_RADIUS_PX)
            good &= (np.linalg.norm(balls.centre - spots, axis=1) < 0.6 * radius) & (balls.roundness > _LEAST_ROUNDNESS)
            table = np.column_stack([balls.centre, balls.radius, balls.height, balls.roundness, significance])
            rows.append(table[good])
    features = np.concatenate(rows)
    centre, (radius, height, roundness) = features[:, :2], features[:, 2:5].T
    # A ball is solid. What holds a far smaller one of the other sign is a collimated field, or a hole in the object.
    inside = np.linalg.norm(centre[:, None] - centre, axis=2).clip(3 * radius) + radius < radius[:, None]
    solid = ~(inside & (height[:, None] * height < 0) & (roundness > _CLEARLY_ROUND)).any(axis=1)
    return features[solid][strongest(centre[solid], _COVERED * radius[solid], roundness[solid])]


def find_balls(scan: Scan, kinds: tuple[BallKind, ...]) -> tuple[Centres, Floats, Mask]:
    """Every view's balls, with their kind as the group; their heights; and which views are blank."""
    finders = [SpotFinder(kind.exposure, kind.radius) for kind in kinds]
    pixels = scan.rows * scan.columns // min(finder.factor for finder in finders) ** 2 + 1
    return in_all_views(scan, partial(_in_frames, kinds, finders), 0, pixels)


def in_all_views(
    scan: Scan, detect: Callable[[Iterator[Stored]], Floats], margin: float = 0, pixels: int = 1
) -> tuple[Centres, Floats, Mask]:
    """`detect` turns a run of frames into rows of (frame, kind, column, row, std, radius, height).

    It works on images of so many `pixels`, and shadows need this `margin` at the edges.
    """
    blank = np.zeros(scan.views, dtype=bool)
    step = int(np.clip(_CHUNK_PIXELS // (scan.rows * scan.columns), 1, _CHUNK_VIEWS))

    def load(view: int) -> Stored:
        stored = scan.stored(view)
        blank[view] = _is_blank(scan, stored)
        return stored

    def in_chunk(first: int) -> Floats:
        table = detect(map(load, range(first, min(first + step, scan.views))))
        table[:, 0] += first
        return table

    firsts = range(0, scan.views, step)
    table = np.concatenate(list(tracked(streamed(in_chunk, firsts, pixels), "Finding the markers", len(firsts))))
    # A ball that the edge cuts has a biased centre.
    room = np.minimum(table[:, 2:4], [scan.columns - 1, scan.rows - 1] - table[:, 2:4]).min(axis=1)
    view, kind, column, row, std, radius, height = table[room > 0.8 * table[:, 5] + margin].T
    centres = Centres(scan.views, view.astype(int), column, row, group=kind.astype(int), radius_px=radius, std_px=std)
    return centres, height, blank


def _in_frames(kinds: tuple[BallKind, ...], finders: list[SpotFinder], frames: Iterator[Stored]) -> Floats:
    patches: list[list[Patches]] = [[] for _ in kinds]
    for stored in frames:
        spots = [
            finder.find(finder.smooth(stored), np.sign(kind.height), kind.least_contrast, _MOST_BALLS).centre
            for kind, finder in zip(kinds, finders, strict=True)
        ]
        others = np.column_stack([np.vstack(spots), np.repeat([k.radius for k in kinds], list(map(len, spots)))])
        for kept, centre, kind in zip(patches, spots, kinds, strict=True):
            neighbours = others if len(kinds) == 1 else _distinct(others, kind)
            kept.append(cut_patches(stored, kind.exposure, centre, kind.radius, neighbours))
    rows = [np.zeros((0, 8))]
    for index, (kind, parts) in enumerate(zip(kinds, patches, strict=True)):
        frame = np.repeat(np.arange(len(parts)), [len(part.values) for part in parts])
        if len(frame):
            balls = fit_balls(Patches.joined(parts), kind.radius, 3)
            rows.append(np.column_stack([frame, 0 * frame + index, *vars(balls).values()])[_plausible(balls, kind)])
    table = np.concatenate(rows)
    return table[strongest(table[:, 2:4], _COVERED * table[:, 5], table[:, 7], table[:, 0]), :7]


def _is_blank(scan: Scan, stored: Stored) -> bool:
    """Whether a frame is constant, or has hardly a trusted pixel."""
    grid = np.s_[:: scan.rows // 16 + 1, :: scan.columns // 16 + 1]
    lost = np.isnan(scan.exposure.attenuation(stored, grid))
    if scan.exposure.dead is not None:
        lost = lost[~scan.exposure.dead[grid]]
    return bool(lost.sum() > 0.9 * lost.size or (_is_constant(stored[grid]) and _is_constant(stored)))


def _is_constant(values: Stored) -> bool:
    return not np.fmin.reduce(values, axis=None) < np.fmax.reduce(values, axis=None)


def _distinct(others: Floats, kind: BallKind) -> Floats:
    """A ball that several kinds' finders saw must not hide from itself behind its larger double."""
    return others[strongest(others[:, :2], _COVERED * others[:, 2], -np.abs(np.log(others[:, 2] / kind.radius)))]


def _plausible(balls: Balls, kind: BallKind) -> Mask:
    """A fit far from its kind is the object, or two balls in one."""
    gain, stretch = balls.height / kind.height, balls.radius / kind.radius
    alike = (gain * stretch**2 > 0.45) & (gain < 2) & (stretch > 0.62) & (stretch < 1.6)
    return np.asarray(alike & (balls.std < 0.3 * kind.radius))
