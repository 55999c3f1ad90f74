"""What opposite rays say of a stack whose stage or source drifts.

Across the axis they show the sum of two opposite views' shifts, and along it their difference. The fan gives each view
a range of opposite ones, which shows a little of the rest. No volume enters, so faint detail serves as well as strong.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Alignment
from sinocal.markerless.frames import Frames
from sinocal.markerless.mirror import mirror_lines
from sinocal.markerless.motion import drift_modes
from sinocal.markerless.moves import Blur, Move, moved, steadied, step_between, step_of
from sinocal.markerless.opposite import Evidence, bands_of, best_start, least_std, pair_rays, steady_modes
from sinocal.markerless.pairs import Pairs, Rays
from sinocal.markerless.parabola import Modes, Parabola
from sinocal.model import Freedom
from sinocal.support.arrays import Floats
from sinocal.support.progress import tracked

# Over a shorter arc most rays have no opposite, and the few that do cannot tell a drift from the geometry.
MOST_OF_A_TURN = np.radians(300)
# Opposite views feel these moves by their difference, and the others by their sum.
_DIFFERING = (Move.ALONG, Move.ZOOM, Move.TURN)
# Directions that are this near see much the same detail, and err alike.
_ALIKE = np.radians(8)
# Rows and bands share some of their faults, so they differ this many times less, in variance, than they err.
_SHARED = 2.0
_BLOCKS = 8
# A first fit has so many modes of each shift and so many rows, and takes at most so many steps.
_MODES, _ROWS, _MOST_STEPS = 16, 32, 6
# In pixels of the frames: the drift that it expects, its longest step, and one that ends it.
_DRIFT, _LONGEST_STEP, _SETTLED = 0.5, 1.0, 0.1


def shows_drift(frames: Frames, angle: Floats) -> bool:
    """Whether the pairs have more to say than a volume does. That of a small detector is nearly as fine as they are."""
    return bool(frames.large and np.ptp(angle) > MOST_OF_A_TURN)


@dataclass(frozen=True, eq=False)
class Opposites:
    """A parabola about the `beam` in what the pairs measure, which is `measures` (n, views, moves) times a step."""

    beam: Cone
    measures: Floats
    information: Floats
    score: Floats

    @classmethod
    def of(cls, frames: Frames, beam: Cone, free: Freedom, rows: int) -> Self:
        angle, pose = beam.pose[:, Pose.STEPPED], beam.pose.copy()
        small, steady = steadied(frames, beam)
        pairs = Pairs.of(Rays.of(small, angle, True, rows), steady).evened()
        modes = steady_modes(frames, steady, angle, free)
        evidence, least = Evidence.of(pairs, steady, modes, frames.fits), least_std(frames, angle)
        common = evidence.unbiased(frames, steady).loosened(Move.ACROSS, least).loosened(Move.ALONG, least)
        by_direction, information, score = _by_direction(pairs, steady, evidence.weights[:-1])
        sums, differences = _felt(pairs, len(angle), pairs.weight.mean(axis=1))[:, 0].mean(axis=1)
        means = [step_of(one.move, 2 * differences if one.move in _DIFFERING else sums) for one in modes]
        measures = np.concatenate([means, by_direction])
        # The shifts are on the detector, and the pairs' lines run across the tilted axis.
        cos, sin = np.cos(beam.tilt), np.sin(beam.tilt)
        measures[..., :2] = measures[..., :2] @ [[cos, -sin], [sin, cos]]
        # The views were moved, but not enlarged.
        pose[:, Pose.LOG_MAGNIFICATION] = 0
        information, score = linalg.block_diag(common.information, information), np.append(common.score, score)
        return cls(beam.with_pose(pose), measures, information, score)

    def about(self, beam: Cone, modes: tuple[Modes, ...]) -> Parabola:
        """In these modes, from a beam nearby."""
        design = np.hstack([self.measures[..., group.move] @ group.basis for group in modes])
        left = self.score - self.information @ np.tensordot(self.measures, step_between(self.beam, beam))
        return Parabola(modes, design.T @ self.information @ design, design.T @ left)


def pair_drifting_rays(frames: Frames, angle: Floats, free: Freedom, nominal_perspective: float | None) -> Alignment:
    """As `pair_rays`, on views without the slow shifts that the pairs show. The beam has those."""
    beams = mirror_lines(frames, angle, Freedom.PERSPECTIVE in free, nominal_perspective)
    beam = start = best_start(Rays.of(frames, angle, True), beams)
    blur, (basis, variance) = Blur.of(beam, frames), drift_modes(angle, np.zeros((len(angle), 0)))
    basis, prior = basis[:, :_MODES], variance[:_MODES] * (_DRIFT * frames.pixel) ** 2
    for _ in tracked(range(_MOST_STEPS), "Following the drift", _MOST_STEPS):
        off = step_between(start, beam)
        drifts = [Modes(move, basis, prior, off[:, move] @ basis) for move in (Move.ACROSS, Move.ALONG)]
        common = [modes for modes in steady_modes(frames, beam, angle, free) if not modes.effect]
        parabola = Opposites.of(frames, beam, free, _ROWS).about(beam, (*drifts, *common))
        parabola = parabola.with_distance(beam.perspective, nominal_perspective)
        step = parabola.step(parabola.peak().amounts)
        beam = moved(beam, step * min(1, _LONGEST_STEP * frames.pixel / (blur(step) + 1e-30)))
        if blur(step) < _SETTLED * frames.pixel:
            break
    frames, steady = steadied(frames, beam)
    found = pair_rays(frames, angle, steady, free, nominal_perspective, True)
    return replace(found, beam=moved(found.beam, step_between(steady, beam)))


def _felt(pairs: Pairs, views: int, weight: Floats) -> Floats:
    """(2, 2, directions, views): from a move of each view to half its sum over both ends of the pairs, and to half its
    difference; of each the level along a direction's line, and the slope. `weight` is each pair's say.
    """
    line = np.array([np.ones(len(pairs.across)), pairs.across / pairs.across[-1]])
    weighted = (weight / (weight.max() + 1e-30))[:, None] * line
    fitted = np.linalg.solve(weighted @ line.T + 1e-6 * np.eye(2), weighted).swapaxes(0, 1)
    ends = np.zeros((2, 2, len(weight), views))
    for side, part in np.ndindex(2, 2):
        np.add.at(ends[side, part], (np.arange(len(weight))[:, None], pairs.views[side]), fitted[part] / 2)
    return np.array([ends[1] + ends[0], ends[1] - ends[0]])


def _by_direction(pairs: Pairs, beam: Cone, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The measures, information and score of how the pairs' offsets change with the direction.

    An offset across the axis has a level and a slope along the rows. One along it has a slope down the columns too.
    """
    root, reach = np.sqrt(weights), pairs.across[-1]
    a, h = (pairs.across / reach).astype(np.float32), (pairs.along[:, None] / reach).astype(np.float32)
    john = np.array([(root * pairs.spectrum(x)[:-1]).ravel() for x in pairs.changes(pairs.mean, beam, [Move.RISE])])
    half = (root * pairs.spectrum(pairs.half)[:-1]).ravel()
    residual = (half - np.linalg.lstsq(john @ john.T, john @ half)[0] @ john).reshape(root.shape)
    (_, *signals), (_, *noises), parts = pairs.slopes(pairs.mean), pairs.slopes(pairs.half), []
    for move, signal, noise in zip((Move.ALONG, Move.ACROSS), signals, noises, strict=True):
        say = pairs.weight.mean(axis=1) * np.mean(signal**2, axis=(0, 1))
        sums, differences = _felt(pairs, len(beam.pose), say)
        zoom = step_of(Move.ZOOM, reach * differences[0])
        if move is Move.ALONG:
            measures, shapes = np.array([*step_of(move, differences), zoom]), [1, a, h]
        else:
            measures, shapes = step_of(move, -sums) + np.array([0 * zoom, zoom]), [1, a]
        one, other = (
            np.stack([root * pairs.whole_spectrum(slope * shape) for shape in shapes], axis=2)
            for slope in (signal, noise)
        )
        parts.append(
            (measures.swapaxes(0, 1).reshape(-1, *zoom.shape[1:]), *_offsets(one, other, residual, pairs.step))
        )
    each, information, score = zip(*parts, strict=True)
    return np.concatenate(each), linalg.block_diag(*information), np.concatenate(score)


def _offsets(signal: Floats, noise: Floats, residual: Floats, step: float) -> tuple[Floats, Floats]:
    """The information and score of each direction's amounts, less their mean, with the errors that blocks show.

    The changes are (directions, rows, changes, cosines). As in `Evidence`, their `noise` would pass for information.
    """
    count, bands = signal.shape[2], bands_of(signal.shape[3])
    grams = np.empty((*signal.shape[:2], len(bands), count, count + 1))
    for index, band in enumerate(bands):
        one, other = signal[..., band], noise[..., band]
        grams[:, :, index, :, :-1] = one @ one.swapaxes(2, 3) - other @ other.swapaxes(2, 3)
        grams[:, :, index, :, -1:] = one @ residual[..., band, None]
    sizes, directions = np.linalg.eigh(grams[..., :-1].sum(axis=(1, 2)))
    information = directions * sizes.clip(min=0)[:, None] @ directions.swapaxes(1, 2)
    usual = information.mean(axis=0) + (1e-6 * sizes.max(initial=0) + 1e-30) * np.eye(count)
    score = grams[..., -1].sum(axis=(1, 2))
    best = np.linalg.solve(information + 1e-2 * usual, score[..., None])
    left, near = grams[..., -1] - (grams[..., :-1] @ best[:, None, None])[..., 0], _ALIKE / step
    # What lasts over many directions does not average out of a slow mode.
    left = ndimage.gaussian_filter1d(left, near, axis=0) * np.sqrt(max(2 * np.sqrt(np.pi) * near, 1))
    spreads = []
    for parts in (left.sum(axis=2), left.sum(axis=1)):
        blocks = np.concatenate([block.sum(axis=1) for block in np.array_split(parts, _BLOCKS, axis=1)])
        spreads.append(np.trace(np.linalg.solve(usual, blocks.T @ blocks)) / len(left) / count)
    trust = 1 / (1 + _SHARED * max(spreads))
    coupling = information.reshape(-1, count)
    share = coupling @ np.linalg.inv(usual * len(left))
    whole = linalg.block_diag(*information) - share @ coupling.T
    return trust * whole, trust * (score.ravel() - share @ score.sum(axis=0))
