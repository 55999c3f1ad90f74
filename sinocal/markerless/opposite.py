"""A steady scanner's geometry, from the rays that it measures twice.

In the source's plane a ray and its opposite are one line. Further rows differ by their rays' elevation times a term
that John's equation gives from the data, which places that plane. Each row and each band of frequencies counts by how
well its pairs agree, and what stays put in all views counts apart, since it may be the detector's.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Alignment, Errors
from sinocal.markerless.effects import common_modes
from sinocal.markerless.frames import Frames
from sinocal.markerless.mirror import mirror_lines
from sinocal.markerless.moves import Blur, Move, centre_of, moved, step_of
from sinocal.markerless.pairs import Pairs, Rays
from sinocal.markerless.parabola import Departure, Modes, Parabola, scatter
from sinocal.model import Cause, Freedom, NoFitError
from sinocal.model.hypothesis import JITTER, PLAY
from sinocal.support.arrays import Floats
from sinocal.support.chance import significant_stds

_MOST_STEPS = 12
# In widths, and in pixels of the frames.
_LONGEST_STEP, _SETTLED = 0.005, 0.05
_BLOCKS = 8
# The blur to be feared, in widths, over the square of the axis' offset in widths.
_FAR_SIDE = 0.01
_LEAST_RATE = 0.25
# Pairs misjudge the perspective by these shares: in a stack, per offset of the axis in widths, and per elevation.
_BIASES = (0.025, 0.15, 1.0)
# That holds up to so many directions. In a stack it falls with the square of their step, down to this share.
_FEW_DIRECTIONS, _LEAST_BIAS = 72, 0.25
# In widths: pairs that fix the centre no better may match by chance.
_VAGUE = 0.004
# Steeper rays differ from their opposites in ways that many share, and so count less than their scatter says: in the
# fit, and for what a single view does.
_STEEP, _LEVEL = 0.06, 0.02
# In pixels of the frames: what no scan is consistent to.
_LEAST_STD = 0.03
# What no large scan is consistent to: the source's row in heights, and the tilt.
_LEAST_ROW, _LEAST_TILT = 0.0015, np.radians(0.006)
# A view's shift shows in its own rays, and a little in those of the views opposite.
_SHOWS = 1.3
# A search over all centres finds less than this by chance.
_BEYOND_CHANCE = 20
# Opposite rays differ by at most this share of their detail: where the stage jitters, and where it does not.
_MOST_UNSHARED = {True: 0.3, False: 0.06}


def has_opposite_rays(angle: Floats, fan: float) -> bool:
    """Whether a twentieth of a half turn's rays are measured twice, or more, by a fan of this half angle."""
    return bool(np.ptp(angle) + fan > 1.05 * np.pi)


def pair_rays(
    frames: Frames, angle: Floats, start: Cone | None, free: Freedom, nominal_perspective: float | None, jitters: bool
) -> Alignment:
    """Without a `start`, one is searched for. A line of pixels has only a centre and a perspective."""
    rays = Rays.of(frames, angle, jitters)
    beam = start or best_start(rays, mirror_lines(frames, angle, Freedom.PERSPECTIVE in free, nominal_perspective))
    blur, settled, stride, step = Blur.of(beam, frames), False, 1.0, step_of(Move.ACROSS, 0 * angle)
    least = least_std(frames, angle)
    for turn in range(_MOST_STEPS):
        last = settled or turn == _MOST_STEPS - 1
        every, pairs = steady_modes(frames, beam, angle, free), Pairs.of(rays, beam)
        evidence = Evidence.of(pairs, beam, tuple(modes for modes in every if last or not modes.effect), frames.fits)
        parabola = evidence.unbiased(frames, beam).with_distance(beam.perspective, nominal_perspective)
        peak = parabola.peak()
        errors = Errors.of(parabola.draws(peak), beam, blur, least)
        # Detail that runs far from one view to the next has too flat a slope, so a step may overshoot.
        before, step = step, parabola.step(peak.amounts)
        stride *= 0.6 if blur(step + before) < blur(step - before) else 1
        beam = moved(beam, step * min(stride, _LONGEST_STEP * frames.width / (blur(step) + 1e-30)))
        settled = stride * blur(step) < min(0.5 * np.sqrt(errors.miss.mean()), _SETTLED * frames.pixel)
        if last:
            break
    evidence.require_pairs(_MOST_UNSHARED[jitters])
    if errors.common[Move.ACROSS] > (_VAGUE * frames.width) ** 2:
        raise NoFitError(Cause.NO_DETAIL)
    departures = parabola.departures(peak, blur) + evidence.scatters(pairs, beam, blur)
    # A narrow overlap says little of the far side of a cone's detector.
    beyond = (_FAR_SIDE * centre_of(beam) ** 2 / frames.width) ** 2 * (Freedom.PERSPECTIVE in free)
    return Alignment(beam, replace(errors, miss=errors.miss + beyond), blur, departures, np.ones(len(angle)))


def least_std(frames: Frames, angle: Floats) -> float:
    """Of a shift, in px. The rays without an opposite may hide a wobble of the stage."""
    return _LEAST_STD * frames.pixel * float(np.sqrt(np.pi / np.clip(np.ptp(angle) - np.pi, 0.5, np.pi)))


def steady_modes(frames: Frames, beam: Cone, angle: Floats, free: Freedom) -> tuple[Modes, ...]:
    """One for each move. It changes all pairs alike."""
    centre = Modes.one(Move.ACROSS, np.ones(len(angle)), frames.width)
    climb = Modes.one(Move.ALONG, (angle - angle.mean()) / np.pi, frames.pixel, effect=JITTER)
    return (centre, *common_modes(frames, beam, angle, free).values(), *[climb] * frames.stack)


def best_start(rays: Rays, beams: list[Cone]) -> Cone:
    """The first whose pairs leave no doubt, or else the one whose pairs share most."""
    centre, found = (Modes.one(Move.ACROSS, np.ones(len(beams[0].pose)), rays.frames.width),), []
    for beam in beams:
        with suppress(NoFitError):
            evidence = Evidence.of(Pairs.of(rays, beam), beam, centre, False)
            found.append((evidence.shared - max(evidence.unshared, 0), beam))
            if evidence.shared > max(5 * _BEYOND_CHANCE, evidence.unshared / _MOST_UNSHARED[False]):
                return beam
    return max(found, key=lambda pair: pair[0], default=(0, beams[0]))[1]


@dataclass(frozen=True, eq=False)
class Evidence:
    """`weights` are those of the pairs' spectrum. `shared` is the moving detail that opposite rays have in common, and
    `unshared` that which they have not, both in standard deviations of what noise would give.
    """

    parabola: Parabola
    weights: Floats
    shared: float
    unshared: float

    @classmethod
    def of(cls, pairs: Pairs, beam: Cone, modes: tuple[Modes, ...], has_air: bool) -> "Evidence":
        moves = [mode.move for mode in modes]
        signal, noise = (
            np.stack([pairs.spectrum(change) for change in pairs.changes(values, beam, moves)], axis=2)
            for values in (pairs.mean, pairs.half)
        )
        residual, bands = pairs.spectrum(pairs.half), bands_of(signal.shape[3])
        weights = _weights(residual, bands, pairs.weight)
        weights /= 1 + (pairs.elevation(beam) / _STEEP) ** 2
        # Noise in the changes would pass for information. The difference has the same noise, and no signal.
        grams = np.empty((*residual.shape[:2], len(bands), len(moves) + 1, len(moves) + 2))
        for index, band in enumerate(bands):
            one, other, weight = signal[..., band], noise[..., band], weights[:, :, None, band.start, None]
            grams[:, :, index, :, :-1] = (one @ one.swapaxes(2, 3) - other @ other.swapaxes(2, 3)) * weight
            grams[:, :, index, :, -1:] = one @ residual[..., band, None] * weight
        john = [len(moves), moves.index(Move.RISE)] if Move.RISE in moves else []
        # John's term holds only where opposite rays still see much the same.
        holds = _shared(signal[:-1, :, -1], noise[:-1, :, -1], bands)[..., None, None] ** 4
        scale = np.ones((*holds.shape[:2], *grams.shape[3:]))
        scale[:, :, john] = scale[..., john] = holds
        grams *= scale
        grams *= _in_step(signal[:-1, :, 0], noise[:-1, :, 0], weights[:-1], bands)[:, None, None]
        if not has_air:
            # A beam's profile is as symmetric as any plain object that overfills the detector.
            grams[-1] *= np.clip(grams[:-1, ..., 0, 0].sum() / (abs(grams[-1, ..., 0, 0].sum()) + 1e-30), 0, 1)
        root = np.sqrt(weights[:-1] / (1 + (pairs.elevation(beam) / _LEVEL) ** 2))
        mean, half = root * signal[:-1, :, 0], root * noise[:-1, :, 0]
        # Noise does not last from one direction to the next but one. Each band has an equal say.
        shared, lasting, chance = (
            np.add.reduceat(np.sum(part, axis=(0, 1), dtype=float), [band.start for band in bands])
            for part in (mean**2 - half**2, half[2:] * half[:-2], 4 / 3 * half**4)
        )
        say = 1 / np.sqrt(len(bands) * chance + 1e-30)
        return cls(_parabola(grams, modes, beam, pairs.along), weights, float(say @ shared), float(say @ lasting))

    def unbiased(self, frames: Frames, beam: Cone) -> Parabola:
        """The parabola, with no more to say of the rays than pairs can know."""
        bias = beam.perspective * np.dot(_BIASES, np.abs([frames.stack, centre_of(beam) / frames.width, beam.rise]))
        directions = len(beam.pose) * (1 - np.pi / float(np.ptp(beam.pose[:, Pose.STEPPED]))) * frames.stack
        share = max((_FEW_DIRECTIONS / max(directions, _FEW_DIRECTIONS)) ** 2, _LEAST_BIAS)
        parabola = self.parabola.loosened(Move.PERSPECTIVE, bias * share)
        if not frames.large:
            return parabola
        # The few rows about the source's plane outweigh the rest, so the blocks miss what those get wrong.
        parabola = parabola.loosened(Move.RISE, _LEAST_ROW * frames.height * beam.perspective)
        return parabola.loosened(Move.ROLL, _LEAST_TILT)

    def require_pairs(self, most_unshared: float) -> None:
        if self.unshared > max(most_unshared * self.shared, significant_stds()):
            raise NoFitError(Cause.NO_MIRROR)
        if self.shared < _BEYOND_CHANCE:
            raise NoFitError(Cause.NO_DETAIL)

    def scatters(self, pairs: Pairs, beam: Cone, blur: Blur) -> list[Departure]:
        """What single views would do if they were let. Parts that share neither rows nor columns must agree on it."""
        size, count = fft.next_fast_len(len(pairs.across), real=True), self.weights.shape[2]
        # A line of pixels has its frequencies for rows.
        bands = np.array([np.arange(count) // 3 % 2 == side for side in (0, 1)])[:, None, None]
        level = 1 / (1 + (pairs.elevation(beam) / _LEVEL) ** 2)
        weights, views = self.weights[:-1] * (bands if len(pairs.along) == 1 else level), len(beam.pose)

        def weighed(values: Floats) -> Floats:
            lines = fft.idct(weights * pairs.spectrum(values)[:-1], n=size, norm="ortho")[..., : len(pairs.across)]
            return np.asarray((lines if lines.ndim == 3 else lines[:, :, 0].swapaxes(0, 1)) * pairs.weight)

        def by_view(products: Floats, upper: Floats, outer: Floats, opposite_sign: int) -> Floats:
            parts = []
            for rows in (upper, 1 - upper):
                sums, index = (rows @ products).ravel(), (pairs.views + views * outer).astype(int)
                one, other = (np.bincount(side.ravel(), sums, 2 * views).reshape(2, views) for side in index)
                parts.append(one + opposite_sign * other)
            return np.array([parts[0].ravel(), parts[1][::-1].ravel()])

        residual, found = weighed(pairs.half), []
        kinds = (PLAY, Move.TURN, -1), (JITTER, Move.ALONG, -1), (JITTER, Move.ACROSS, 1)
        for (effect, move, sign), signal, noise in zip(
            kinds, *map(pairs.slopes, (pairs.mean, pairs.half)), strict=True
        ):
            if signal.any():
                each = signal * weighed(signal) - noise * weighed(noise)
                by_column = each.sum(axis=(0, 1))
                beyond = _upper_half((by_column + by_column[::-1])[len(by_column) // 2 :])
                split = _upper_half(each.sum(axis=(0, 2))), np.concatenate([beyond[:0:-1], beyond])
                information = by_view(each, *split, 1).clip(min=0) * _SHOWS**0.5 / 2
                found.append(scatter(effect, move, by_view(signal * residual, *split, sign), information, blur))
        return found


def _upper_half(amounts: Floats) -> Floats:
    """1 for those whose middles lie in the upper half of their sum, and else 0."""
    amounts = amounts.clip(min=0)
    return np.asarray(np.cumsum(amounts) - amounts / 2 > amounts.sum() / 2, dtype=np.float32)


def _shared(signal: Floats, noise: Floats, bands: list[slice]) -> Floats:
    """By row and band, the share of the power that opposite rays have in common."""
    starts = [band.start for band in bands]
    one, other = (np.add.reduceat(np.sum(part**2, axis=0, dtype=float), starts, axis=1) for part in (signal, noise))
    return np.asarray(ndimage.gaussian_filter1d(np.maximum(one - other, 0) / (one + other + 1e-30), 1.0, axis=0))


def _in_step(signal: Floats, noise: Floats, weights: Floats, bands: list[slice]) -> Floats:
    """For each band, 1 unless it or a coarser one is out of step. Fine detail then matches the wrong fringe."""
    starts = [band.start for band in bands]
    one, other = (np.add.reduceat(np.sum(weights * x**2, axis=(0, 1), dtype=float), starts) for x in (signal, noise))
    shared = (one - other) / (one + other + 1e-30)
    trust = np.clip(shared / (0.3 * abs(shared.max()) + 1e-30), 0, 1)
    return np.asarray(np.minimum.accumulate(np.where(np.arange(len(bands)) > shared.argmax(), trust, 1)))


def bands_of(count: int) -> list[slice]:
    edges = [0]
    while edges[-1] < count:
        edges.append(max(edges[-1] + 6, round(1.6 * edges[-1])))
    return [slice(*ends) for ends in pairwise([*edges[:-1], count])]


def _weights(residual: Floats, bands: list[slice], measured: Floats) -> Floats:
    """One over the residual's power, by row and band. A direction that is far worse than the rest counts less."""
    share = np.mean(measured**2, axis=2)[..., None]
    power = np.stack([np.mean(residual[..., band] ** 2, axis=2, dtype=float) for band in bands], axis=2)

    def usual(lines: Floats, count: Floats) -> Floats:
        sums = (ndimage.gaussian_filter1d(part.sum(axis=0), 1.0, axis=0) for part in (lines, count))
        return np.asarray(next(sums) / (next(sums) + 1e-9))

    moving = usual(power[:-1], share)
    moving += 1e-4 * moving.mean() + 1e-30
    excess = np.sum(power[:-1] / moving, axis=(1, 2)) / (share.sum(axis=(1, 2)) * len(bands) + 1e-9)
    trust = 1 / np.maximum(excess / (3 * np.median(excess) + 1e-30), 1)[:, None, None]
    moving = usual(power[:-1] * trust, share) + 1e-4 * moving.mean()
    static = np.maximum(usual(power[-1:], share.max(axis=0, keepdims=True)), moving)
    weights = np.concatenate([trust / moving, 1 / static[None]])
    return np.repeat(weights, [band.stop - band.start for band in bands], axis=2).astype(np.float32)


def _parabola(grams: Floats, modes: tuple[Modes, ...], beam: Cone, along: Floats) -> Parabola:
    """From the products (directions, rows, bands, changes, changes and residual), with the errors that blocks show."""
    count, moves = len(modes), [mode.move for mode in modes]
    known = np.zeros(count + 1)
    if Move.RISE in moves:
        john = [moves.index(Move.RISE), count]
        known[john] = beam.rise, beam.perspective
        # Finite differences flatten John's term, so it seems to grow faster with the elevation than it does.
        sums = grams.sum(axis=(0, 1, 2))[john]
        shown = sums[0, john[0]] * (beam.perspective * along[-1]) ** 2 > 1
        rate = np.linalg.lstsq(sums[:, john], sums[:, -1])[0][1] / beam.perspective if shown else 1.0
        gain = np.ones(count + 2)
        # Where it does not grow at all, the object is the same at every height and the term is an artefact.
        gain[john] = np.clip(rate, 1, 2.5) if rate > _LEAST_RATE else 0.01
        grams = grams * np.outer(gain[:-1], gain)
    blocks = [
        np.array([part.sum(axis=(0, 1, 2)) for part in np.array_split(grams, min(_BLOCKS, grams.shape[axis]), axis)])
        for axis in range(3)
    ]
    total = blocks[0].sum(axis=0)
    # That rate stays free, about the source's plane.
    ways = np.eye(count + 1)
    ways[:, count] = known / 2
    information, score = ways.T @ total[:, :-1] @ ways, ways.T @ (total[:, -1] - total[:, :-1] @ known)
    loose = np.diag(1 / np.array([*(mode.prior[0] for mode in modes), 1.0]))
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-9 * np.diag(loose))
    # With the noise taken off, a mode may have no information left, and yet seem to share some with another.
    sizes, directions = np.linalg.eigh(np.clip(information / np.outer(scale, scale), -1, 1))
    root = scale[:, None] * directions * np.sqrt(np.maximum(sizes, 1e-6))
    # In the coordinates in which the information is 1, the blocks' scores show how much it overstates.
    whiten = np.linalg.inv(root) * (sizes > 1e-6)[:, None]
    free = np.append([not mode.effect for mode in modes], True)
    best = np.zeros(count + 1)
    best[free] = np.linalg.solve((root @ root.T + loose)[np.ix_(free, free)], score[free])
    spreads = []
    for sums in (sums for sums in blocks if len(sums) > 2):
        left = (sums[..., -1] - sums[..., :-1] @ (known + ways @ best)) @ ways @ whiten.T
        spreads.append(np.cov(left.T) * len(sums))
    felt = root @ np.linalg.inv(np.eye(count + 1) + np.mean(spreads, axis=0))
    information, score = felt @ root.T, felt @ whiten @ score
    share = information[:count, count] / (information[count, count] + 1)
    information, score = information[:count] - np.outer(share, information[count]), score[:count] - share * score[count]
    return Parabola(modes, information[:, :count], score)
