"""Newton's method for projection matching, with one volume and one linear filter.

Moves within the detector's plane are made on the views, so that the cost has an exact curvature. Slow moves are
mostly absorbed by the volume, and their curvature is found by solving for each. Fast ones share one figure.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.course import Course
from sinocal.markerless.drift import Opposites
from sinocal.markerless.effects import common_modes
from sinocal.markerless.frames import Frames
from sinocal.markerless.motion import drift_modes, likely_joint_variances, likely_variances
from sinocal.markerless.moves import Blur, Move, moved, step_between, step_of
from sinocal.markerless.parabola import Departure, Modes, Parabola, beside_shift, scatter
from sinocal.markerless.volume import SOLVER_STEPS, Volume, moving
from sinocal.model import Cause, Freedom, NoFitError
from sinocal.model.hypothesis import JITTER, PLAY, WOBBLE
from sinocal.support.arrays import Floats

# The steps, and the longest one in cells.
_MOST_STEPS, _LONGEST_STEP = 4, 0.4
# The modes of each move that count as slow: for a sinogram, for a stack, and for a thorough fit to a stack.
_SLOW = {Move.ACROSS: (16, 9, 9), Move.ALONG: (0, 4, 12), Move.ZOOM: (1, 1, 9)}
_IN_THE_PLANE = (Move.ACROSS, Move.ALONG, Move.ROLL)
# Neighbouring cosines share their faults, so their scores vary this much less than their sum errs: where the
# object fits the detector, and where it does not.
_SHARED = {True: 2.0, False: 5.0}
# A move of the rays also changes how much a volume can absorb, which biases its score by up to this many errors.
_BIASED = 5
# Noise alone can give a slow mode this share of its linear curvature.
_CHANCE_CURVATURE = 0.05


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


class Descent:
    """The `frames` move as the `beam` does, and `anchor` is the beam that the `given` ones were seen with.

    `changes` are those of the views' coefficients with each of the `moves`. The volume leaves `left` of the slow modes'
    changes, and the `residual` of the views. The shifts' fast modes have the share `felt` of their `raw` curvature.
    A `thorough` fit has more slow modes, and `opposites` add what they say to what the volume does.
    """

    def __init__(
        self,
        frames: Frames,
        volume: Volume,
        values: Floats,
        beam: Cone,
        free: Freedom,
        nominal: float | None,
        course: Course,
        thorough: bool = False,
        opposites: Opposites | None = None,
    ) -> None:
        self.given = self.frames = frames
        self.anchor = self.beam = beam
        self.volume, self.free, self.nominal, self.course = volume, free, nominal, course
        self.angle, self.thorough, self.opposites = course.progress, thorough, opposites
        cone = Freedom.PERSPECTIVE in free and frames.stack and not free.steady
        own = [Move.ACROSS, Move.ALONG, Move.ZOOM][: 1 + frames.stack + cone]
        self.drifts = {}
        for move in own:
            placed = [modes.basis for modes in course.placements(move, beam, frames, True) if move is not Move.ZOOM]
            self.drifts[move] = drift_modes(self.angle, np.hstack([course.unseen(move), *placed]))
        modes = self._modes()
        self.moves = list(dict.fromkeys(group.move for group in modes))
        # (views, moves, modes): the step of each mode.
        self.steps = np.concatenate([step_of(group.move, group.basis.T)[..., self.moves] for group in modes])
        self.steps = self.steps.transpose(1, 2, 0)
        self.group = np.repeat(np.arange(len(modes)), [group.basis.shape[1] for group in modes])
        counts = [_SLOW.get(group.move, (1, 1, 1))[frames.stack + thorough] for group in modes]
        self.slow = np.arange(len(self.group)) - np.searchsorted(self.group, self.group) < np.take(counts, self.group)
        self.of_rays = np.take([group.move not in _IN_THE_PLANE for group in modes], self.group)[self.slow]
        flows = _flows(frames, frames.values, beam, self.moves)
        projected = partial(volume.change, values, beam, frames=frames)
        changes = [volume.window.of_frames(flows[move]) if move in flows else projected(move) for move in self.moves]
        self.changes = np.concatenate(changes, axis=2)
        self._measure(flows)

    def _modes(self) -> list[Modes]:
        """The drifts come first. Their priors are still to be found."""
        course, frames, held = self.course, self.frames, JITTER if self.free.steady else None
        off, modes = course.departure(self.beam), []
        for move, (basis, variance) in self.drifts.items():
            count = _SLOW[move][frames.stack] if held else len(variance)
            prior = variance[:count] * frames.pixel**2
            modes.append(Modes(move, basis[:, :count], prior, off[:, move] @ basis[:, :count], held))
        for move in (Move.ACROSS, Move.ALONG)[: 1 + frames.stack]:
            modes += course.placements(move, self.beam, frames, self.free.steady)
        common = common_modes(frames, self.beam, self.angle, self.free, course.beam)
        # Without air, the volume's own faults are as uneven as any shading.
        needless = [*self.drifts, *[Move.SHADING] * (not frames.fits)]
        return modes + [group for move, group in common.items() if move not in needless] + course.swings()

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
        values, left, self.filter = self.volume.solve(channels / size, SOLVER_STEPS)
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
        spread = _SHARED[self.frames.fits] * (witnesses.T @ witnesses + 0.3 * noise * self.linear)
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
        if self.opposites:
            paired = self.opposites.about(self.beam, tuple(self._modes()))
            information, score = information + paired.information, score + paired.score
        modes = self._with_likely_priors(information, score)
        return Parabola(modes, information, score).with_distance(self.beam.perspective, self.nominal, self.course.side)

    def _with_likely_priors(self, information: Floats, score: Floats) -> tuple[Modes, ...]:
        modes = self._modes()
        for index, (move, (_, drift)) in enumerate(self.drifts.items() if not self.free.steady else ()):
            own, unit = self.group == index, abs(self.beam.perspective) if move is Move.ZOOM else 1.0
            # What another shift could as well have done says nothing of this one.
            others = np.flatnonzero((self.group == 0) & (move is Move.ALONG))
            coupling = np.linalg.solve(
                information[np.ix_(others, others)] + np.eye(len(others)) / self.given.width**2,
                information[others][:, own],
            )
            alone = information[own][:, own] - information[own][:, others] @ coupling
            noise, pull = 1 / np.maximum(np.diag(alone), 1e-30), score[own] - score[others] @ coupling
            amounts, unit = modes[index].now + pull * noise, max(unit, 1e-6) * self.given.pixel / 2
            if self.thorough:
                slow = self.slow[own]
                together = alone[slow][:, slow] + np.eye(slow.sum()) / self.given.width**2
                apart = np.linalg.inv(together)
                amounts[slow], noise[slow] = (amounts - pull * noise)[slow] + apart @ pull[slow], np.diag(apart)
                prior = likely_joint_variances(amounts, noise, drift, unit, together)
            else:
                prior = likely_variances(amounts, noise, drift, unit)
            if move is Move.ALONG:
                # What jitters across the axis may do so along it too, as far as the object would hide that.
                prior = np.maximum(prior, np.minimum(modes[0].prior[-1], noise / 2))
            modes[index] = replace(modes[index], prior=prior)
        return tuple(modes)

    def descend(self, blur: Blur) -> None:
        """Until a step is small against the errors, whose blur is then `blur_px`."""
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
        before = self.anchor.pose[:, Pose.BOTH_SHIFTS]
        frames = self.given.resampled(across - before[:, 0], along - before[:, 1], roll)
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

    def require_object(self, most_unexplained: float) -> None:
        """A checkerboard of signs leaves of the views little but their noise."""
        data = self.volume.window.of_frames(self.frames.values)
        signs = (-1.0) ** np.add.outer(*map(np.arange, self.frames.values.shape[1:]))
        noise = np.sum(moving(self.volume.window.of_frames(self.frames.values * signs.astype(np.float32))) ** 2)
        if np.sum((data - data.mean(axis=0)) ** 2) < 1.3 * noise and not self.frames.fits:
            raise NoFitError(Cause.NO_DETAIL)
        # What a course shows in a few of its views only, the volume hardly explains. So there the usual view counts.
        by_view = np.sum(self.residual**2, axis=(1, 2))
        left = len(by_view) * np.median(by_view) if self.course.stated else by_view.sum()
        if left > noise + most_unexplained * self.power:
            raise NoFitError(Cause.NO_OBJECT)

    def scatters(self, blur: Blur) -> list[Departure]:
        """What single views would do if they were let."""
        kinds = [(PLAY, Move.TURN), (WOBBLE, Move.ROLL)] + [(JITTER, move) for move in self.drifts] * self.free.steady
        half, found = np.arange(self.pull.shape[1]) % len(self.volume.window.columns.frequency) % 2, []
        halves = np.array([half, 1 - half], dtype=np.float32)
        for effect, move in (kind for kind in kinds if kind[1] in self.moves):
            changes = np.moveaxis(self.changes[..., [self.moves.index(Move.ACROSS), self.moves.index(move)]], 2, 0)
            scores, information = (
                (part @ halves.T).swapaxes(-1, -2).astype(float)
                for part in (changes * self.pull[..., 0], changes[:, None] * changes)
            )
            felt = max(self.felt[-1 if move is Move.ALONG else 0], 0.2)
            found.append(scatter(effect, move, *beside_shift(scores, felt * information, self.free.steady, 1), blur))
        return found
