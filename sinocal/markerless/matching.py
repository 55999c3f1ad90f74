"""Projection matching, for any beam: the geometry under which one volume leaves the least of the views.

Moves within the detector's plane are made on the views, so that the cost has an exact curvature. Slow moves are
mostly absorbed by the volume, and their curvature is found by solving for each. Fast ones share one figure.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Alignment, Errors
from sinocal.markerless.effects import common_modes
from sinocal.markerless.frames import Frames
from sinocal.markerless.motion import drift_modes, likely_variances
from sinocal.markerless.moves import Blur, Move, centre_of, moved, per_pixel, slant_of, step_between, step_of
from sinocal.markerless.parabola import Departure, Modes, Parabola, scatter
from sinocal.markerless.volume import MOST_WORK, Lattice, Volume, Window, moving
from sinocal.model import Cause, Freedom, NoFitError
from sinocal.model.hypothesis import JITTER, PLAY, WOBBLE
from sinocal.support.arrays import Floats
from sinocal.support.progress import tracked

# The cells across the detector at first, and at most: for a sinogram and for a stack.
_FIRST_CELLS, _MOST_CELLS = (32, 24), (110, 56)
_MOST_ROUNDS, _MOST_STEPS, _SOLVER_STEPS = 4, 4, 10
# The modes of each move that count as slow: for a sinogram and for a stack.
_SLOW = {Move.ACROSS: (16, 9), Move.ALONG: (0, 4)}
_IN_THE_PLANE = (Move.ACROSS, Move.ALONG, Move.ROLL)
# In cells: the longest step, the error at which a round has found the valley, and what no volume resolves.
_LONGEST_STEP, _NEAR, _LEAST_STD = 0.4, 0.15, 0.01
# Neighbouring cosines share their faults, so their scores scatter this much less than their sum errs.
_SHARED = 2.0
# A move of the rays also changes how much a volume can absorb, which biases its score by about this many errors.
_BIASED = 5

# Noise alone can give a slow mode this share of its linear curvature.
_CHANCE_CURVATURE = 0.05
# A volume that leaves this share of what the views hold, beyond their noise, is not what they show.
_MOST_UNEXPLAINED = 0.2


def match_projections(frames: Frames, start: Cone, free: Freedom, nominal_perspective: float | None) -> Alignment:
    """From coarse to fine. The volume learns where the object is as it goes."""
    beam, cells, lattice = start, min(_FIRST_CELLS[frames.stack], len(frames.u) / 2), None
    for turn in tracked(range(_MOST_ROUNDS), "Matching the projections", _MOST_ROUNDS):
        small = _prepared(frames, beam, cells)
        lattice = Lattice.around(small, beam, cells, lattice)
        volume, values, beam = _focused(small, beam, lattice, 1 if turn else 4, not free.steady)
        fit, before = _Round(small, volume, values, beam, free, nominal_perspective), beam
        blur = Blur.of(beam, frames)
        fit.descend(blur)
        beam, lattice, last = fit.beam, volume.focused(fit.values), cells
        finest = cells * (MOST_WORK / (len(values) * len(beam.pose))) ** (1 / (2 + frames.stack))
        finest = min(finest, _MOST_CELLS[frames.stack], len(frames.u) / 2.5, 2 * cells)
        if turn and fit.blur_px > lattice.cell[1]:
            break
        if finest > 1.2 * cells:
            cells = finest
        elif blur(step_between(before, beam)) < _NEAR * lattice.cell[1]:
            break
    fit.require_object()
    parabola = fit.parabola()
    peak = parabola.peak()
    # What the last step left is an error too.
    draws = parabola.draws(peak)
    errors = Errors.of(
        draws + parabola.step(peak.amounts) * np.resize([1, -1], (len(draws), 1, 1)),
        beam,
        blur,
        _LEAST_STD * lattice.cell[1],
    )
    misfit = np.sum(fit.residual**2, axis=(1, 2))
    follow = None if free.steady else partial(_follow, frames, last, volume, fit.values, fit.static())
    departures = parabola.departures(peak, blur) + fit.scatters(blur)
    return Alignment(beam, errors, blur, departures, misfit / (np.median(misfit) + 1e-30), follow)


def _prepared(frames: Frames, beam: Cone, cells: float) -> Frames:
    """Binned as far as the lattice allows, and with each ray's length counted square to the detector."""
    factor = max(int(len(frames.u) / cells / 3), 1)
    down = max(min(int(factor * frames.pixel * len(frames.w) / (frames.height or 1)), len(frames.w) // 15), 1)
    small = frames.binned(-(-len(frames.w) // down), -(-len(frames.u) // factor))
    across = slant_of(beam) + beam.perspective * (small.u - centre_of(beam))
    slope = across**2 + (beam.rise + beam.perspective * small.w[:, None]) ** 2
    return replace(small, values=small.values / np.sqrt(1 + slope, dtype=np.float32))


def _focused(frames: Frames, beam: Cone, lattice: Lattice, turns: int, shifts: bool) -> tuple[Volume, Floats, Cone]:
    """Reconstruct, move each view towards its projection, and expect the object where it has shown."""
    window = Window(frames, lattice.cell, float(np.ptp(beam.pose[:, Pose.STEPPED])))
    data, volume = moving(window.of_frames(frames.values)), Volume.of(lattice, window, beam, 0.0)
    values, residual, _ = volume.solve(data, _SOLVER_STEPS)
    for _ in range(turns):
        if shifts and turns > 1:
            step = _towards(frames, volume, values, beam, residual)[0]
            # A slow move is the volume's to absorb, and its step means little.
            beam = moved(beam, 1.4 * (step - ndimage.gaussian_filter1d(step, len(step) / 10, axis=0, mode="nearest")))
        noise = float(np.sum(residual**2) / (np.sum(data**2) + 1e-30))
        before, volume = volume, Volume.of(volume.focused(values), window, beam, noise, volume.seen)
        values, residual, _ = volume.solve(data, 4, volume.carried(values, before))
    return volume, values, beam


def _by_projection(frames: Frames, volume: Volume, values: Floats, beam: Cone, move: Move) -> Floats:
    """How the volume's projections change with a move."""
    amount = per_pixel(frames)[move] * volume.window.columns.step / 2
    ends = (moved(beam, step_of(move, np.full(len(beam.pose), side * amount))) for side in (1, -1))
    return np.asarray(np.subtract(*(volume.under(end).forward(values) for end in ends)) / np.float32(2 * amount))


def _towards(frames: Frames, volume: Volume, values: Floats, beam: Cone, residual: Floats) -> tuple[Floats, Floats]:
    """Each view's step of its shifts towards its projection, and the step's variance."""
    moves = [Move.ACROSS, Move.ALONG][: 1 + frames.stack]
    changes = np.concatenate([_by_projection(frames, volume, values, beam, move) for move in moves], axis=2)
    normal = (changes.swapaxes(1, 2) @ changes).astype(float)
    inverse = np.linalg.inv(normal + (1e-2 * np.trace(normal.mean(axis=0)) + 1e-30) * np.eye(len(moves)))
    step, cell = np.zeros((len(changes), len(Move))), volume.lattice.cell[1]
    step[:, moves] = np.clip(inverse @ (changes.swapaxes(1, 2) @ residual), -cell, cell)[..., 0]
    return step, np.sum((changes * residual @ inverse) ** 2, axis=(1, 2))


def _flows(frames: Frames, values: Floats, beam: Cone, moves: list[Move]) -> dict[Move, Floats]:
    """How images change with those of these moves that keep to the detector's plane."""
    steps = frames.height / len(frames.w), frames.pixel
    by_w, by_u = (
        ndimage.convolve1d(values, np.array([-0.5, 0, 0.5]) / step, axis=axis, mode="nearest") if step else 0 * values
        for axis, step in enumerate(steps, 1)
    )
    s, t = beam.pose[:, Pose.BOTH_SHIFTS].T[..., None, None]
    u, w = (frames.u - s).astype(np.float32), (frames.w[:, None] - t).astype(np.float32)
    flow = {
        Move.ACROSS: lambda: by_u,
        Move.ALONG: lambda: by_w,
        Move.ZOOM: lambda: u * by_u + w * by_w,
        Move.ROLL: lambda: w * by_u - u * by_w,
        Move.SLANT: lambda: u * (np.float32(beam.perspective) * (u * by_u + w * by_w) + np.float32(beam.rise) * by_w),
        Move.SHADING: lambda: u * values,
    }
    return {move: flow[move]() for move in moves if move in flow}


class _Round:
    """Newton's method with one volume. The `frames` move, and `anchor` is the beam that they were first seen with."""

    def __init__(
        self, frames: Frames, volume: Volume, values: Floats, beam: Cone, free: Freedom, nominal: float | None
    ) -> None:
        self.given = self.frames = frames
        self.anchor = self.beam = beam
        self.volume, self.free, self.nominal, self.angle = volume, free, nominal, beam.pose[:, Pose.STEPPED]
        cone = Freedom.PERSPECTIVE in free and frames.stack and not free.steady
        own = [Move.ACROSS, Move.ALONG, Move.ZOOM][: 1 + frames.stack + cone]
        self.drifts = {move: drift_modes(self.angle, move is Move.ACROSS) for move in own}
        modes = self._modes()
        self.moves = list(dict.fromkeys(group.move for group in modes))
        # (views, moves, modes): the step of each mode.
        self.steps = np.concatenate([step_of(group.move, group.basis.T)[..., self.moves] for group in modes])
        self.steps = self.steps.transpose(1, 2, 0)
        self.group = np.repeat(np.arange(len(modes)), [group.basis.shape[1] for group in modes])
        counts = [_SLOW.get(group.move, (1, 1))[frames.stack] for group in modes]
        self.slow = np.arange(len(self.group)) - np.searchsorted(self.group, self.group) < np.take(counts, self.group)
        self.of_rays = np.take([group.move not in _IN_THE_PLANE for group in modes], self.group)[self.slow]
        flows = _flows(frames, frames.values, beam, self.moves)
        projected = partial(_by_projection, frames, volume, values, beam)
        changes = [volume.window.of_frames(flows[move]) if move in flows else projected(move) for move in self.moves]
        self.changes = np.concatenate(changes, axis=2)
        self._measure(flows)

    def _modes(self) -> list[Modes]:
        """The drifts come first. Their priors are still to be found."""
        pose, frames, held = self.beam.pose, self.frames, JITTER if self.free.steady else None
        places = {Move.ACROSS: Pose.SHIFT, Move.ALONG: Pose.VERTICAL_SHIFT, Move.ZOOM: Pose.LOG_MAGNIFICATION}
        modes = []
        for move, (basis, variance) in self.drifts.items():
            count = _SLOW[move][frames.stack] if held else len(variance)
            prior = variance[:count] * frames.pixel**2
            modes.append(Modes(move, basis[:, :count], prior, pose[:, places[move]] @ basis[:, :count], held))
        # A centre less the move of the object that is most like it.
        turning = np.column_stack([np.cos(self.angle), np.sin(self.angle)])
        centre = 1 - turning @ np.linalg.pinv(turning).sum(axis=1) * (not held)
        common = common_modes(frames, self.beam, self.angle, self.free)
        modes.append(Modes.one(Move.ACROSS, centre, frames.width / 4))
        # Without air, the volume's own faults are as uneven as any shading.
        needless = [*self.drifts, *[Move.SHADING] * (not frames.fits)]
        return modes + [group for move, group in common.items() if move not in needless]

    def _measure(self, flows: dict[Move, Floats]) -> None:
        """The curvature of the slow modes, and of a random fast one of each shift."""
        shifts, window, moves = 1 + self.frames.stack, self.volume.window, len(self.moves)
        self.normal = (self.changes.swapaxes(1, 2) @ self.changes).astype(float)
        # A shift along the axis counts only by what one across it cannot do: a plain rod shows no more.
        self.parts = np.tile(np.eye(moves), (len(self.angle), 1, 1))
        self.parts[:, 0, 1:shifts] = -self.normal[:, 0, 1:shifts] / (self.normal[:, :1, 0] + 1e-30)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.angle), 1, shifts)) * self.parts[..., :shifts]
        steps = np.concatenate([self.steps[..., self.slow], probes], axis=2).astype(np.float32)
        channels = moving(np.concatenate([self.changes @ steps, window.of_frames(self.frames.values)], axis=2))
        size = np.sqrt(np.mean(channels**2, axis=(0, 1))) + np.float32(1e-30)
        values, left, self.filter = self.volume.solve(channels / size, _SOLVER_STEPS)
        self.values, (self.left, self.residual) = values[:, -1:] * size[-1], np.split(left * size, [-1], axis=2)
        self.power = float(size[-1] ** 2) * self.residual.size
        self._pull()
        # Noise and the volume's own faults look sensitive to a move, but cost the same wherever they lie.
        bends, planar = np.zeros(self.normal.shape), [move for move in flows if move in _IN_THE_PLANE]
        for move, flow in _flows(self.frames, window.to_frames(self.pull), self.anchor, planar).items():
            for other in planar:
                bends[:, self.moves.index(move), self.moves.index(other)] = -np.einsum("vrc,vrc->v", flow, flows[other])
        self.raw = np.sum(probes * (self.normal @ probes), axis=(0, 1)) + 1e-30
        by_view = np.sum(self.left[..., -shifts:] ** 2, axis=1) + np.sum(probes * (bends @ probes), axis=1)
        chance = np.sqrt(len(by_view) / 2) * np.diff(by_view, axis=0).std(axis=0)
        self.felt = np.clip((by_view.sum(axis=0) - 2 * chance) / self.raw, 0, 1)
        flat, slow = self.left[..., :-shifts].reshape(-1, self.slow.sum()).astype(float), self.steps[..., self.slow]
        self.linear, bent = flat.T @ flat, np.tensordot(slow, bends @ slow, ((0, 1), (0, 1)))
        self.linear += np.diag(1e-6 * np.diag(self.linear) + 1e-30)
        share, ways = linalg.eigh(self.linear + (bent + bent.T) / 2, self.linear)
        share = np.clip(share, 0, 1.5)
        heeded = self.linear @ ways * share / np.hypot(share, _CHANCE_CURVATURE)
        self.heeded, self.curvature = heeded @ ways.T, heeded * share @ (self.linear @ ways).T

    def _pull(self) -> None:
        self.pull = moving(self.volume.solve(self.residual, self.filter)[1])

    def _steps_with(self, gains: Floats) -> Floats:
        """The modes' steps, with each shift's part times its gain. Other moves fare as a shift across the axis."""
        each = np.append(gains, np.full(len(self.moves) - len(gains), gains[0]))
        return np.asarray(self.parts * each @ np.linalg.inv(self.parts) @ self.steps)

    def parabola(self) -> Parabola:
        """Each cosine is one witness: how their scores differ shows the error, whatever its cause."""
        shifts, slow, parts = len(self.felt), self.slow, self.left * self.residual
        witnesses, noise = parts[..., :-shifts].sum(axis=0, dtype=float), float(np.mean(self.residual**2)) + 1e-30
        spread = _SHARED * (witnesses.T @ witnesses + 0.3 * noise * self.linear)
        spread += np.diag(np.diag(spread) * _BIASED**2 * self.of_rays)
        trust, pulls = np.linalg.solve(spread, self.curvature).T, np.sum(self.changes * self.pull, axis=1, dtype=float)
        spread = np.sum(parts[..., -shifts:] ** 2, axis=(0, 1), dtype=float) / self.raw + 1e-30
        steps = self._steps_with((self.felt + 1e-3) / np.sqrt(spread))
        whole = np.tensordot(steps, self.normal @ steps, ((0, 1), (0, 1)))
        # Each mode is a sum of the slow ones and of a fast rest.
        as_slow = np.linalg.solve(whole[np.ix_(slow, slow)] + np.diag(1e-6 * np.diag(whole)[slow] + 1e-30), whole[slow])
        as_slow[:, slow] = np.eye(len(as_slow))
        information = (whole - whole[slow].T @ as_slow) * np.outer(~slow, ~slow)
        information += as_slow.T @ trust @ self.curvature @ as_slow
        score = np.tensordot(pulls, self._steps_with(self.felt / spread))
        score += as_slow.T @ (trust @ self.heeded @ np.tensordot(pulls, self.steps[..., slow]) - score[slow])
        modes = self._modes()
        for index, (move, (_, drift)) in enumerate(self.drifts.items() if not self.free.steady else ()):
            own, unit = self.group == index, abs(self.beam.perspective) if move is Move.ZOOM else 1.0
            # What another shift could as well have done says nothing of this one.
            others = np.flatnonzero((self.group == 0) & (move is Move.ALONG))
            coupling = np.linalg.solve(
                information[np.ix_(others, others)] + np.eye(len(others)) / self.given.width**2,
                information[others][:, own],
            )
            noise = 1 / np.maximum(
                np.diag(information)[own] - np.sum(information[others][:, own] * coupling, axis=0), 1e-30
            )
            amounts = modes[index].now + (score[own] - score[others] @ coupling) * noise
            prior = likely_variances(amounts, noise, drift, max(unit, 1e-6) * self.given.pixel / 2)
            if move is Move.ALONG:
                # What jitters across the axis may do so along it too, as far as the object would hide that.
                prior = np.maximum(prior, np.minimum(modes[0].prior[-1], noise / 2))
            modes[index] = replace(modes[index], prior=prior)
        return Parabola(tuple(modes), information, score).with_distance(self.beam.perspective, self.nominal)

    def descend(self, blur: Blur) -> None:
        cell = self.volume.lattice.cell[1]
        for _ in range(_MOST_STEPS):
            parabola = self.parabola()
            peak = parabola.peak()
            step = parabola.step(peak.amounts)
            step *= min(1, _LONGEST_STEP * cell / (blur(step) + 1e-30))
            self.blur_px = float(np.sqrt(blur.squares(parabola.draws(peak)).mean()))
            settled = blur(step) < 0.5 * self.blur_px
            if not (self._took(step) or self._took(0.3 * step)) or settled:
                return

    def _took(self, step: Floats) -> bool:
        """Take a step, unless it costs more than the priors could explain."""
        beam = moved(self.beam, step)
        rest = step_between(self.anchor, beam) * ~np.isin(list(Move), _IN_THE_PLANE)
        roll, (s, t) = beam.tilt - self.anchor.tilt, beam.pose[:, Pose.BOTH_SHIFTS].T
        across, along = s * np.cos(roll) - t * np.sin(roll), s * np.sin(roll) + t * np.cos(roll)
        frames = self.given.resampled(*(np.array([across, along]) - self.anchor.pose[:, Pose.BOTH_SHIFTS].T), roll)
        # The filter holds for one projector only, so the other moves are made to first order.
        data = self.volume.window.of_frames(frames.values) - self.changes @ rest[:, self.moves, None].astype(np.float32)
        values, residual, _ = self.volume.solve(moving(data), self.filter)
        if not np.sum(residual**2) < 1.02 * np.sum(self.residual**2):
            return False
        self.beam, self.frames, self.values, self.residual = beam, frames, values, residual
        for move, flow in _flows(frames, frames.values, self.anchor, self.moves).items():
            self.changes[..., self.moves.index(move), None] = self.volume.window.of_frames(flow)
        self._pull()
        return True

    def static(self) -> Floats:
        """What all views hold and the volume does not."""
        data = self.volume.window.of_frames(self.given.values)
        return np.asarray(np.mean(data - self.volume.under(self.beam).forward(self.values), axis=0))

    def require_object(self) -> None:
        data = self.volume.window.of_frames(self.frames.values)
        signs = (-1.0) ** np.add.outer(*map(np.arange, self.frames.values.shape[1:]))
        noise = np.sum(moving(self.volume.window.of_frames(self.frames.values * signs.astype(np.float32))) ** 2)
        if np.sum((data - data.mean(axis=0)) ** 2) < 1.3 * noise and not self.frames.fits:
            raise NoFitError(Cause.NO_DETAIL)
        if np.sum(self.residual**2) > noise + _MOST_UNEXPLAINED * self.power:
            raise NoFitError(Cause.NO_OBJECT)

    def scatters(self, blur: Blur) -> list[Departure]:
        """What single views would do if they were let."""
        kinds = [(PLAY, Move.TURN), (WOBBLE, Move.ROLL)] + [(JITTER, move) for move in self.drifts] * self.free.steady
        half, found = np.arange(self.pull.shape[1]) % len(self.volume.window.columns.frequency) % 2, []
        for effect, move in (kind for kind in kinds if kind[1] in self.moves):
            index = self.moves.index(move)
            change, felt = self.changes[..., index], max(self.felt[-1 if move is Move.ALONG else 0], 0.2)
            scores, information = (np.array([half, 1 - half]) @ (change * by).T for by in (self.pull[..., 0], change))
            found.append(scatter(effect, move, scores.astype(float), felt * information.astype(float), blur))
        return found


def _follow(
    keys: Frames, cells: float, volume: Volume, values: Floats, static: Floats, raw: Frames, start: Cone
) -> tuple[Floats, Floats, Floats]:
    """Further views, against the volume's projections."""
    frames, beam = _prepared(keys.like(raw), start, cells), start
    data = volume.window.of_frames(frames.values) - static
    for _ in range(_MOST_STEPS):
        residual = data - volume.under(beam).forward(values)
        step, variance = _towards(frames, volume, values, beam, residual)
        beam = moved(beam, step)
    misfit = np.sum(residual**2, axis=(1, 2))
    return step_between(start, beam), 2 * variance, misfit / (np.median(misfit) + 1e-30)
