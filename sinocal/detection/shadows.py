"""Each view's shadows, found one by one and then fitted together."""

from dataclasses import dataclass, replace

import numpy as np

from sinocal.arrays import Floats, spread_indices
from sinocal.detection.matching import match_shapes, pursue
from sinocal.detection.noise import Sinogram
from sinocal.detection.picture import By, Picture, Shadows, Shapes, improve_shapes
from sinocal.detection.sizes import learn_shapes
from sinocal.errors import CalibrationError
from sinocal.shadow import crowded

_SAMPLE_VIEWS = 24
# Background lengths to try, in radii: a rough object needs a short one, and a low dose a long one.
_LENGTHS = (0.15, 0.3, 0.6, 1.2)
# Clutter well below this share of a shadow's match cannot pass for one, and the shortest length that gets
# there parts overlapping shadows best.
_HARMLESS_CLUTTER = 0.12
# A pick needs half its kind's height. Chance picks crowd just above that, and real ones round 1.
_CONVINCING_GAIN = 0.78
_LEAST_CONVINCING_SHARE = 0.2
_LEAST_PICKS_PER_VIEW = 0.15
_CHUNK_VIEWS = 128
# How far one shadow's height and width are expected to differ from its kind's, as a share.
_GAIN_SPREAD = 0.3
_STRETCH_SPREAD = 0.06
# A fitted height outside this range, relative to the kind's, is not one marker.
_GAINS = (0.55, 1.6)

NO_MARKERS = (
    "No markers were found: no round shadow of one size recurs across the views. Fix at least three small, "
    "dense markers to the sample. If they are there, check that the scan is views × columns (--transpose) "
    "and that they come out as peaks of attenuation (--values)."
)


@dataclass(frozen=True, eq=False)
class Lesson:
    """What a scan has taught about its markers: their shapes, and the background's length in pixels."""

    shapes: Shapes
    length: float


def learn(sinogram: Sinogram) -> Lesson:
    """Learn the markers' shapes from a sample of the views."""
    shapes = learn_shapes(sinogram)
    if shapes is None:
        raise CalibrationError(NO_MARKERS)
    sample = sinogram.select(spread_indices(sinogram.views, _SAMPLE_VIEWS))
    length = _background_length(sample, Shadows.at(shapes, np.zeros((sample.views, 0)), np.zeros(0, int)))
    shadows = _keep_real_kinds(sample, shapes, length)
    length = _background_length(sample, shadows)
    picture = Picture(sample, shadows, length)
    for step in range(3):
        shadows = improve_shapes(picture, shadows, adapt=step > 0)
    return Lesson(shadows.shapes, length)


def _background_length(sample: Sinogram, known: Shadows) -> float:
    """The background's length, in pixels, at which shadows stand out best from all but the `known` ones."""

    def contrast(length: float) -> float:
        left = match_shapes(sample, known.shapes, length).less(known)
        # A median would overlook an object that fills half the view.
        clutter = np.quantile(np.abs(left.match) / left.energy[:, None, None], 0.85, axis=(1, 2))
        return -float(np.log(np.maximum(clutter, _HARMLESS_CLUTTER)).mean())

    typical = float(np.exp(np.log(known.shapes.radius).mean()))
    return max(sorted({max(share * typical, 1.5) for share in _LENGTHS}), key=contrast)


def _keep_real_kinds(sample: Sinogram, shapes: Shapes, length: float) -> Shadows:
    """Drop the kinds that are rare, or that only just pass: those are overlaps, or the object's texture."""
    while len(shapes):
        matches = match_shapes(sample, shapes, length)
        shadows = pursue(matches, shapes)
        view, slot = np.nonzero(np.isfinite(shadows.column))
        kind, column = shadows.kind[view, slot], shadows.column[view, slot].round().astype(int)
        gain = 1 + matches.less(shadows).match[kind, view, column] / matches.energy[kind]
        picks = np.bincount(kind, minlength=len(shapes))
        alone = ~crowded(shadows.column, shadows.radius, 0.7)[view, slot]
        convincing = np.bincount(kind, alone & (gain > _CONVINCING_GAIN), minlength=len(shapes))
        # Texture goes first, since it may have taken the picks of a real kind.
        share = convincing / np.maximum(picks, 1)
        real = (share >= _LEAST_CONVINCING_SHARE) | (share > 2 * share.min())
        if real.all():
            real = convincing >= _LEAST_PICKS_PER_VIEW * sample.views
        if real.all():
            return shadows
        shapes = shapes.select(np.flatnonzero(real))
    raise CalibrationError(NO_MARKERS)


def find_shadows(sinogram: Sinogram, lesson: Lesson) -> tuple[Shadows, Floats]:
    """The shadows in every view, and the standard deviation of each one's column."""
    shadows = pursue(match_shapes(sinogram, lesson.shapes, lesson.length), lesson.shapes)
    if not shadows.column.size:
        raise CalibrationError(NO_MARKERS)
    chunks = np.array_split(np.arange(sinogram.views), -(-sinogram.views // _CHUNK_VIEWS))
    fits = [_polish(sinogram.select(views), shadows.select(views), lesson.length) for views in chunks]
    column, stretch, gain, std = np.concatenate(fits, axis=1)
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
            covariance = np.linalg.inv(information + np.eye(3 * slots) / prior[:, None] ** 2)
        else:
            score = picture.score(shadows, *by, adapt=step == 2)
        score[:, slots:] -= np.log(np.concatenate([shadows.gain, shadows.stretch], 1)) / prior[:, slots:] ** 2
        slide, heighten, widen = np.split(np.clip((covariance @ score[..., None])[..., 0], -prior, prior), 3, 1)
        shadows = replace(
            shadows,
            column=shadows.column + slide,
            gain=shadows.gain * (1 + heighten),
            stretch=shadows.stretch * (1 + widen),
        )
    std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)[:, :slots])
    return np.array([shadows.column, shadows.stretch, shadows.gain, std])
