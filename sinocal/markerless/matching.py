"""Projection matching, for any beam: the geometry under which one volume leaves the least of the views."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.alignment import Alignment, Errors
from sinocal.markerless.course import Course
from sinocal.markerless.descent import Descent
from sinocal.markerless.drift import Opposites, shows_drift
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Blur, Move, moved, step_between
from sinocal.markerless.volume import MOST_WORK, SOLVER_STEPS, Lattice, Volume, Window, moving
from sinocal.model import Freedom
from sinocal.support.arrays import Floats
from sinocal.support.progress import tracked

# The cells across the detector at first, and at most: for a sinogram and for a stack.
_FIRST_CELLS, _MOST_CELLS = (32, 24), (110, 56)
# On other courses than a circle the volume reaches far beyond what one view sees, and may cost so many times more.
_OFF_A_CIRCLE = 3
# A large detector's volume may cost up to so many times more, and its opposite rays are compared in so many rows.
_MOST_EFFORT, _PAIRED_ROWS = 3, 48
# A volume that leaves this share of what the views hold, beyond their noise, is not what they show: on a circle, and on
# other courses, where no opposite rays check it.
_MOST_UNEXPLAINED = 0.2, 0.1
# A rough misfit leaves out one view in so many.
_ONE_IN = 3
_MOST_ROUNDS, _STEPS_TO_FOLLOW = 4, 4
# In cells: the step at which a round has found the valley, and what no volume resolves.
_NEAR, _LEAST_STD = 0.15, 0.01


def match_projections(
    frames: Frames,
    start: Cone,
    free: Freedom,
    nominal_perspective: float | None,
    course: Course | None = None,
    glance: bool = False,
) -> Alignment:
    """From coarse to fine. The volume learns where the object is as it goes. The usual `course` is a circle.

    On a large detector, opposite rays are a second witness. A `glance` ends with the coarsest volume.
    """
    effort = min(frames.reduction / 2, _MOST_EFFORT) if frames.large else 1
    work, most_unexplained = MOST_WORK * (_OFF_A_CIRCLE if course else effort), _MOST_UNEXPLAINED[course is not None]
    paired = course is None and shows_drift(frames, start.pose[:, Pose.STEPPED])
    course = course or Course.circle(start.pose[:, Pose.STEPPED])
    beam, cells, known = start, min(_FIRST_CELLS[frames.stack], len(frames.u) / 2), None
    for turn in tracked(range(rounds := 1 if glance else _MOST_ROUNDS), "Matching the projections", rounds):
        small = _prepared(frames, beam, cells)
        lattice = Lattice.around(small, beam, cells, known, work)
        volume, values, beam = _focused(small, beam, lattice, 1 if turn else 4, not free.steady)
        opposites = Opposites.of(frames, beam, free, _PAIRED_ROWS) if paired else None
        fit = Descent(small, volume, values, beam, free, nominal_perspective, course, frames.large, opposites)
        blur, before = Blur.of(beam, frames), beam
        fit.descend(blur)
        beam, known, last = fit.beam, volume.focused(fit.values), cells
        finest = cells * (work / (len(values) * len(beam.pose))) ** (1 / (2 + frames.stack))
        finest = min(finest, _MOST_CELLS[frames.stack], len(frames.u) / 2.5, 2 * cells)
        if turn and fit.blur_px > lattice.cell[1]:
            break
        if finest > 1.2 * cells:
            cells = finest
        elif blur(step_between(before, beam)) < _NEAR * lattice.cell[1]:
            break
    fit.require_object(most_unexplained)
    parabola = fit.parabola()
    peak = parabola.peak()
    # Two witnesses that read the same views may share all their faults.
    draws = parabola.draws(peak) * np.sqrt(1 + paired)
    # What the last step left is an error too.
    draws += parabola.step(peak.amounts) * np.resize([1, -1], (len(draws), 1, 1))
    errors = Errors.of(draws, beam, blur, _LEAST_STD * lattice.cell[1])
    misfit = np.sum(fit.residual**2, axis=(1, 2))
    follow = None if free.steady or glance else _Follower(frames, beam, course, last, volume, fit.values, fit.static())
    departures = parabola.departures(peak, blur) + fit.scatters(blur)
    return Alignment(beam, errors, blur, departures, misfit / (np.median(misfit) + 1e-30), follow)


def rough_misfit(frames: Frames, beam: Cone, cells: float) -> float:
    """How badly a volume of so many `cells` predicts some views from the others: 1 less their correlation.

    Its own views would not do: the more of the volume a wrong geometry spreads them over, the more it explains.
    """
    cells, unused = min(cells, len(frames.u) / 2), np.arange(len(beam.pose)) % _ONE_IN == _ONE_IN // 2
    small, own = _prepared(frames, beam, cells), beam.with_pose(beam.pose[~unused])
    volume, values, _ = _focused(small.select(~unused), own, Lattice.around(small, beam, cells, None), 2, False)
    data = moving(volume.window.of_frames(small.values[unused]))
    predicted = moving(volume.under(beam.with_pose(beam.pose[unused])).forward(values))
    return 1 - float(np.vdot(data, predicted) / (np.linalg.norm(data) * np.linalg.norm(predicted) + 1e-30))


def _prepared(frames: Frames, beam: Cone, cells: float) -> Frames:
    """Binned as far as the lattice allows, and with each ray's length counted square to the detector."""
    factor = max(int(len(frames.u) / cells / 3), 1)
    down = max(min(int(factor * frames.pixel * len(frames.w) / (frames.height or 1)), len(frames.w) // 15), 1)
    small = frames.binned(-(-len(frames.w) // down), -(-len(frames.u) // factor))
    pose = beam.pose.T[..., None, None].astype(np.float32)
    perspective, slant, rise = pose[Pose.RAYS] + np.array([*beam.rays().values()], np.float32)[:, None, None, None]
    u, w, zoom = small.u.astype(np.float32), small.w[:, None].astype(np.float32), pose[Pose.LOG_MAGNIFICATION]
    across, along = slant + perspective * u, rise + perspective * w
    # The projector spreads a point's whole mass over its shadow, however enlarged that is.
    return replace(small, values=small.values / np.sqrt(1 + across**2 + along**2) / np.exp((1 + frames.stack) * zoom))


def _focused(frames: Frames, beam: Cone, lattice: Lattice, turns: int, shifts: bool) -> tuple[Volume, Floats, Cone]:
    """Reconstruct, move each view towards its projection, and expect the object where it has shown."""
    window = Window(frames, lattice.cell, float(np.ptp(beam.pose[:, Pose.STEPPED])))
    data, volume = moving(window.of_frames(frames.values)), Volume.of(lattice, window, beam, 0.0)
    values, residual, _ = volume.solve(data, SOLVER_STEPS)
    for _ in range(turns):
        if shifts and turns > 1:
            step = _towards(frames, volume, values, beam, residual)[0]
            # A slow move is the volume's to absorb, and its step means little.
            beam = moved(beam, 1.4 * (step - ndimage.gaussian_filter1d(step, len(step) / 10, axis=0, mode="nearest")))
        noise = float(np.sum(residual**2) / (np.sum(data**2) + 1e-30))
        before, volume = volume, Volume.of(volume.focused(values), window, beam, noise, volume.seen)
        values, residual, _ = volume.solve(data, 4, volume.carried(values, before))
    return volume, values, beam


def _towards(frames: Frames, volume: Volume, values: Floats, beam: Cone, residual: Floats) -> tuple[Floats, Floats]:
    """Each view's step of its shifts towards its projection, and the step's variance."""
    moves = [Move.ACROSS, Move.ALONG][: 1 + frames.stack]
    changes = np.concatenate([volume.change(values, beam, move, frames) for move in moves], axis=2)
    normal = (changes.swapaxes(1, 2) @ changes).astype(float)
    inverse = np.linalg.inv(normal + (1e-2 * np.trace(normal.mean(axis=0)) + 1e-30) * np.eye(len(moves)))
    step, cell = np.zeros((len(changes), len(Move))), volume.lattice.cell[1]
    step[:, moves] = np.clip(inverse @ (changes.swapaxes(1, 2) @ residual), -cell, cell)[..., 0]
    return step, np.sum((changes * residual @ inverse) ** 2, axis=(1, 2))


@dataclass(frozen=True, eq=False)
class _Follower:
    """Matches further views to the projections of a volume, which was fitted to the `keys` under the `beam`."""

    keys: Frames
    beam: Cone
    course: Course
    cells: float
    volume: Volume
    values: Floats
    static: Floats

    def __call__(self, raw: Frames, start: Cone, progress: Floats) -> tuple[Floats, Floats, Floats]:
        step, variance, misfit = self._matched(self.keys.like(raw), start)
        step -= np.column_stack([np.interp(progress, self.course.progress, pull) for pull in self._pull.T])
        # Where the key views show no jitter, their neighbours know better, unless a view stands out.
        noise, jitter = variance[:, None] / 2, np.mean(np.diff(self.course.departure(self.beam), 2, axis=0) ** 2, 0) / 4
        likely = np.maximum(np.maximum(jitter, np.mean(step**2 - noise, axis=0)), step**2 - 4 * noise)
        return step * likely / (likely + noise + 1e-30), 2 * variance, misfit / (np.median(misfit) + 1e-30)

    @cached_property
    def _pull(self) -> Floats:
        """The volume's own faults would move the key views too, and by much the same."""
        return np.asarray(ndimage.gaussian_filter1d(self._matched(self.keys, self.beam)[0], 1, axis=0, mode="nearest"))

    def _matched(self, frames: Frames, start: Cone) -> tuple[Floats, Floats, Floats]:
        frames, beam = _prepared(frames, start, self.cells), start
        data = self.volume.window.of_frames(frames.values) - self.static
        for _ in range(_STEPS_TO_FOLLOW):
            residual = data - self.volume.under(beam).forward(self.values)
            step, variance = _towards(frames, self.volume, self.values, beam, residual)
            beam = moved(beam, step)
        return step_between(start, beam), variance, np.sum(residual**2, axis=(1, 2))
