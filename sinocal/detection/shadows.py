"""Each view's shadows, found one by one and then fitted together."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.detection.kinds import candidate_shapes, standing_out
from sinocal.detection.least_squares import solve_step
from sinocal.detection.matching import Matches, match_shapes, pursue
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import By, Picture, Shadows, improve_shapes
from sinocal.detection.shapes import Shapes
from sinocal.detection.sizes import SAMPLE_VIEWS, USUAL_BLUR_PX
from sinocal.detection.smear import with_smear
from sinocal.model.shadow import crowded
from sinocal.support.arrays import Floats, Mask, quantile, spread_indices
from sinocal.support.progress import stage, tracked
from sinocal.support.threads import streamed

_SAMPLE_VIEWS = 24
# Background lengths to try, in radii: a rough object needs a short one, and a low dose a long one.
_LENGTHS = (0.15, 0.3, 0.6, 1.2)
# Clutter well below this share of a shadow's match cannot pass for one, and the shortest length that gets
# there parts overlapping shadows best.
_HARMLESS_CLUTTER = 0.12
# A pick needs half its kind's height. Chance picks crowd just above that, and real ones round 1.
_CONVINCING_GAIN = 0.78
_LEAST_CONVINCING_SHARE = 0.2
_LEAST_CONVINCING_PER_VIEW = 0.15
# A marker casts a shadow in every view, and two markers coincide in few.
_LEAST_PICKS_PER_VIEW = 0.5
_WIDE_BLUR_PX = 1.5
_FAINT = 0.15
# More shadows than this in a view are no set of markers that could be told apart.
_CROWD = 26
_MOST_SPREAD = 3.5
_CHUNK_VIEWS, _CHUNK_NUMBERS = 128, 10_000_000
# How far one shadow's height and width are expected to differ from its kind's, as a share.
_GAIN_SPREAD = 0.3
_STRETCH_SPREAD = 0.06
# A fitted height outside this range, relative to the kind's, is not one marker.
_GAINS = (0.55, 1.6)


@dataclass(frozen=True, eq=False)
class MarkerModel:
    """What a scan has taught about its markers: their shapes, and the background's length in pixels."""

    shapes: Shapes
    length: float

    def enlarged(self, factor: float) -> "MarkerModel":
        """For pixels that many times finer."""
        shapes = replace(self.shapes, radius=self.shapes.radius * factor, blur=self.shapes.blur * factor)
        return MarkerModel(replace(shapes, tail=shapes.tail * factor), self.length * factor)


@stage("Learning the markers' shapes")
def learn_marker_model(sinogram: Sinogram, hint: float | None = None) -> MarkerModel | None:
    """The markers' shapes from a sample of the views, or None if no shadow recurs. `hint` is their rough radius."""
    sample, model, blur = sinogram.select(spread_indices(sinogram.views, SAMPLE_VIEWS)), None, USUAL_BLUR_PX
    # Sizes and blur are found in turn, since sharp disks fit a soft shadow at the wrong sizes.
    for _ in range(2):
        shapes = candidate_shapes(sample, hint, blur)
        model = (None if shapes is None else _fitted(sinogram, shapes)) or model
        if model is None or model.shapes.blur <= _WIDE_BLUR_PX or any(model.shapes.detail) or model.shapes.tail:
            break
        blur = model.shapes.blur
    return model


def _fitted(sinogram: Sinogram, shapes: Shapes) -> MarkerModel | None:
    sample = sinogram.select(spread_indices(sinogram.views, _SAMPLE_VIEWS))
    length = _background_length(sample, shapes)
    shadows = _keep_real_kinds(sample, _refined(sample, shapes, length), length)
    if shadows is None:
        return None
    shadows = with_smear(sample, shadows)
    length = _background_length(sample, shadows.shapes)
    picture, first = Picture(sample, shadows, length), shadows.shapes
    for step in range(3):
        shadows = improve_shapes(picture, shadows, adapt=step > 0)
    # The strongest bumps of a texture fall back into it once they are fitted along with their fainter like.
    shapes = shadows.shapes
    real = standing_out(sample, shapes, 3.3) & (shapes.height * shapes.radius > 0.45 * first.height * first.radius)
    return MarkerModel(shapes.select(np.flatnonzero(real)), length) if real.any() else None


def _refined(sample: Sinogram, shapes: Shapes, length: float) -> Shapes:
    """The kinds, fitted to their convincing shadows. A real kind convinces only once its radius and blur are right."""
    shadows = _Picks(match_shapes(sample, shapes, length), shapes).convincing_shadows()
    if not np.isfinite(shadows.column).any():
        return shapes
    picture = Picture(sample, shadows, length)
    for step in range(3):
        shadows = improve_shapes(picture, shadows, adapt=step > 0)
    # A height that no longer convinces was fitted to false picks, and would invite more. The lone shadows' one stays.
    convincing = shadows.shapes.height > _CONVINCING_GAIN * shapes.height
    return replace(shadows.shapes, height=np.where(convincing, shadows.shapes.height, shapes.height))


def _background_length(sample: Sinogram, shapes: Shapes) -> float:
    """The background's length, in pixels, at which shadows stand out best from what they leave unexplained.

    Each length is judged with its own picks, since picks take up the clutter of the length that they were made at.
    """
    clutter = {}
    for length in _lengths(shapes):
        matches = match_shapes(sample, shapes, length)
        left = matches.less(_Picks(matches, shapes).convincing_shadows())
        # A median would overlook an object that fills half the view.
        share = np.array([quantile(np.abs(match), 0.85) for match in left.match]) / left.energy
        if share.max() <= _HARMLESS_CLUTTER:
            return length
        clutter[length] = np.log(np.maximum(share, _HARMLESS_CLUTTER)).mean()
    return min(clutter, key=clutter.__getitem__)


def _lengths(shapes: Shapes) -> list[float]:
    typical = float(np.exp(np.log(shapes.radius).mean()))
    return sorted({max(share * typical, 1.5) for share in _LENGTHS})


class _Picks:
    """The shadows that a pursuit takes, as flat arrays, and how well each deserves it."""

    def __init__(self, matches: Matches, shapes: Shapes) -> None:
        self.shadows = shadows = pursue(matches, shapes)
        self.view, self.slot = np.nonzero(np.isfinite(shadows.column))
        self.kind, column = shadows.kind[self.view, self.slot], shadows.column[self.view, self.slot]
        left, energy = matches.less(shadows).match, matches.energy
        whole = column.round().astype(int)
        self.gain = 1 + left[self.kind, self.view, whole] / energy[self.kind]
        self.alone = _unrivalled(shadows)[self.view, self.slot]

    def convincing_shadows(self) -> Shadows:
        """Without the picks that only just passed."""
        column, weak = self.shadows.column.copy(), self.gain < _CONVINCING_GAIN
        column[self.view[weak], self.slot[weak]] = np.nan
        return replace(self.shadows, column=column)


def _unrivalled(shadows: Shadows) -> Mask:
    """The shadows that none of a like or greater height overlaps. A dense marker draws faint picks onto its misfit."""
    height = shadows.shapes.height[shadows.kind]
    unrivalled = np.zeros(height.shape, dtype=bool)
    for own in shadows.shapes.height:
        rivals = np.where(height > own / 2, shadows.column, np.nan)
        unrivalled |= (height == own) & ~crowded(rivals, shadows.radius, 0.7)
    return unrivalled


def _keep_real_kinds(sample: Sinogram, shapes: Shapes, length: float) -> Shadows | None:
    """Drop, one by one, the kinds that are the object's texture, overlaps, or the noise's copies of a real one."""
    matches = match_shapes(sample, shapes, length)
    while len(shapes):
        picks, kinds = _Picks(matches, shapes), len(shapes)
        count = np.bincount(picks.kind, minlength=kinds)
        convincing = np.bincount(picks.kind, picks.alone & (picks.gain > _CONVINCING_GAIN), minlength=kinds)
        # A few large markers seldom stand alone, but nearly always convince when they do.
        lone = np.where(count < 5 * sample.views, np.bincount(picks.kind, picks.alone, minlength=kinds) + 1, np.inf)
        merits = [
            np.maximum(convincing / np.maximum(count, 1), 0.3 * convincing / lone) / _LEAST_CONVINCING_SHARE,
            convincing / sample.views / _LEAST_CONVINCING_PER_VIEW,
            count / sample.views / _LEAST_PICKS_PER_VIEW,
        ]
        failing = (np.min(merits, axis=0) < 1) | _texture(shapes, count / sample.views, convincing / sample.views)
        if not failing.any():
            return picks.convincing_shadows() if count.sum() <= _CROWD * sample.views else None
        # A real kind can fail while its copies take its picks, so the one that convinces least goes first.
        worth = np.where(failing, convincing * (count < _CROWD * sample.views / 2), np.inf)
        keep = np.flatnonzero(worth > 1.5 * worth.min())
        shapes, matches = shapes.select(keep), Matches(matches.match[keep], matches.overlap[np.ix_(keep, keep)].copy())
    return None


def _texture(shapes: Shapes, picks: Floats, convincing: Floats) -> Mask:
    """The kinds that are far fainter than the markers, or fainter and far more common. Counts are per view."""
    strength = shapes.height * np.sqrt(shapes.radius)
    order = np.argsort(-strength)
    # The markers' strength is the one at which the convincing picks reach one per view.
    usual = strength[order[min(int(np.searchsorted(np.cumsum(convincing[order]), 1)), len(order) - 1)]]
    common = picks > np.maximum(picks[strength > 0.7 * usual].sum(), 5)
    return (strength < _FAINT * usual) | ((strength < 3 * _FAINT * usual) & common)


def trustworthy(shadows: Shadows, std: Floats, least: int) -> Mask:
    """The convincing shadows that are fixed nearly as well as a view's `least` best."""
    if not shadows.column.size:
        return np.isfinite(shadows.column)
    spread = np.where(np.isfinite(shadows.column), std / np.sqrt(shadows.radius), np.inf)
    usual = np.median(np.sort(spread, axis=1)[:, min(least, spread.shape[1]) - 1])
    precise = spread <= (_MOST_SPREAD if least > 1 else 1.5) * usual
    return np.isfinite(shadows.column) & precise & (shadows.gain > _CONVINCING_GAIN)


def find_shadows(sinogram: Sinogram, model: MarkerModel) -> tuple[Shadows, Floats]:
    """The shadows in every view, and the standard deviation of each one's column. There may be no slots."""
    shadows = pursue(match_shapes(sinogram, model.shapes, model.length), model.shapes)
    if not shadows.column.size:
        return shadows, np.zeros(shadows.column.shape)
    # Each of three derivatives of each slot spans the windows of all slots.
    numbers = 3 * shadows.column.shape[1] * np.sum(3 * shadows.radius.max(axis=0) + 20)
    step = int(np.clip(_CHUNK_NUMBERS / numbers, 1, _CHUNK_VIEWS))
    chunks = np.array_split(np.arange(sinogram.views), -(-sinogram.views // step))
    fits = streamed(lambda views: _polish(sinogram.select(views), shadows.select(views), model.length), chunks)
    column, stretch, gain, std = np.concatenate(list(tracked(fits, "Fitting the shadows", len(chunks))), axis=1)
    # A shadow that the detector's edge cuts has a biased centre.
    room = np.minimum(column, sinogram.columns - 1 - column) - shadows.radius
    column[~((gain > _GAINS[0]) & (gain < _GAINS[1]) & (room > 0) & (std < shadows.radius / 2))] = np.nan
    return replace(shadows, column=column, stretch=stretch, gain=gain), std


def _polish(sinogram: Sinogram, shadows: Shadows, length: float) -> Floats:
    """Fit every shadow's column, height and width. Returns (column, stretch, gain, std) × views × slots."""
    views, slots = shadows.column.shape
    picture = Picture(sinogram, shadows, length)
    reach_px = np.maximum(shadows.radius / 4, 1.0)
    prior = np.concatenate([reach_px, np.tile(np.repeat([_GAIN_SPREAD, _STRETCH_SPREAD], slots), (views, 1))], 1)
    by = (By.COLUMN, By.GAIN, By.STRETCH)
    for step in range(5):
        if step in (0, 3):
            information, score = picture.normal_equations(shadows, *by, adapt=step > 0)
            covariance = solve_step(information, score, prior**-2)[1]
        else:
            score = picture.score(shadows, *by, adapt=step == 2)
        score[:, slots:] -= np.log(np.concatenate([shadows.gain, shadows.stretch], 1)) / prior[:, slots:] ** 2
        slide, heighten, widen = np.split(np.clip((covariance @ score[..., None])[..., 0], -prior, prior), 3, 1)
        gain, stretch = shadows.gain * (1 + heighten), shadows.stretch * (1 + widen)
        shadows = replace(shadows, column=shadows.column + slide, gain=gain, stretch=stretch)
    std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, :slots])
    return np.array([shadows.column, shadows.stretch, shadows.gain, std])
