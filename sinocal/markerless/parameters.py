"""The parameters of a geometry without markers, and what is known of them before the fit.

Each parameter is a set of modes: patterns over the views in which one move varies. The centre is one mode, the same
in all views. A motion has one for nearly every view.
"""

from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.fitting.variation import NOMINAL_DISTANCE_STD
from sinocal.markerless.mirror_search import SHORT_SCAN
from sinocal.markerless.motion import drift_modes
from sinocal.markerless.moves import Move, angles_of, centre_of, step_between
from sinocal.markerless.views import Views
from sinocal.support.arrays import Floats, Ints, Mask


class Parameter(Flag):
    """Those up to `SHADING` are common to all views. The rest are motions, which differ from view to view."""

    NONE = 0
    CENTRE = auto()
    TILT = auto()
    ARC = auto()
    PERSPECTIVE = auto()
    ELEVATION = auto()
    SLANT = auto()
    SHADING = auto()
    SHIFT = auto()
    VERTICAL_SHIFT = auto()
    MAGNIFICATION = auto()
    ANGLE = auto()
    ROTATION = auto()

    OPTIONAL = ARC | PERSPECTIVE | ELEVATION | SLANT | SHADING
    MOTIONS = SHIFT | VERTICAL_SHIFT | MAGNIFICATION | ANGLE | ROTATION
    OF_A_STACK = TILT | ELEVATION | VERTICAL_SHIFT | ROTATION


_MOTIONS = {
    Parameter.SHIFT: Move.ACROSS,
    Parameter.VERTICAL_SHIFT: Move.ALONG,
    Parameter.MAGNIFICATION: Move.ZOOM,
    Parameter.ANGLE: Move.TURN,
    Parameter.ROTATION: Move.ROLL,
}
# Standard deviations of the priors: per width of the detector, and in degrees. The arc's is per half turn.
_PERSPECTIVE_STD, _SHADING_STD = 0.5, 0.3
USUAL_ARC_STD, _PITCH_STD, _CONES_PITCH_STD, _SLANT_STD = np.radians([4, 2, 1, 1])
# A stage's travel counts from this share of the detector's width on, and may be off by the second share.
_LEAST_TRAVEL, _TRAVEL_STD = 0.02, 0.04
# A pattern of which a translation of the object leaves less than this share is no mode.
_UNSEEN = 0.01
# Where neighbouring views show a held motion, it is only probed: in so many of its slowest modes and of the others.
_PROBES = 12


@dataclass(frozen=True, eq=False)
class Modes:
    """A parameter's patterns, as the columns of `basis` (views, n), and how far they are `now` from the prior's mean.

    `variance` is the prior's. That of a motion is for a drift of size 1.
    """

    parameter: Parameter
    move: Move
    basis: Floats
    variance: Floats
    now: Floats

    @property
    def is_motion(self) -> bool:
        return self.parameter in Parameter.MOTIONS


def spans(modes: list[Modes]) -> list[slice]:
    """Where each parameter's modes stand among all."""
    ends = np.cumsum([0] + [len(group.now) for group in modes]).tolist()
    return list(map(slice, ends, ends[1:]))


def basis_of(modes: list[Modes]) -> Floats:
    """(views, all modes)."""
    return np.hstack([group.basis for group in modes])


def moves_of(modes: list[Modes]) -> list[Move]:
    """Those that occur, each once."""
    return sorted({group.move for group in modes})


def move_indices(modes: list[Modes]) -> Ints:
    """For each mode, the place of its move in `moves_of`."""
    moves = moves_of(modes)
    return np.repeat([moves.index(group.move) for group in modes], [len(group.now) for group in modes])


def modes_with(modes: list[Modes], which: Move | Parameter, slowest: float = np.inf) -> Mask:
    """The modes of this move, or of these parameters: all, or so many of the `slowest` of each."""

    def belongs(group: Modes) -> bool:
        return group.move is which if isinstance(which, Move) else group.parameter in which

    return np.concatenate([(np.arange(len(group.now)) < slowest) & belongs(group) for group in modes])


def to_step(modes: list[Modes], amounts: Floats) -> Floats:
    """(…, views, moves) from the amounts (…, all modes)."""
    step = np.zeros((*amounts.shape[:-1], len(modes[0].basis), len(Move)))
    for group, span in zip(modes, spans(modes), strict=True):
        step[..., group.move] += amounts[..., span] @ group.basis.T
    return step


def in_modes(modes: list[Modes], by_cell: Floats, basis: Floats) -> Floats:
    """A matrix over all modes, from each cell's matrix (cells, moves, moves) and the modes' values (cells, modes)."""
    index = move_indices(modes)
    return np.vstack([basis[:, span].T @ (by_cell[:, index[span.start], index] * basis) for span in spans(modes)])


@dataclass(frozen=True, eq=False)
class Prior:
    """Its mean is the `nominal` beam with further `shifts` (views, 2), and with any stated `perspective`.

    `course` is the nominal beam over the arc that was found, and `progress` the angle that has been travelled on the
    way to each view. `row_std` is that of a source's plane about the detector's middle, in heights of the detector.
    `unchecked_px` is a reprojection error that the scan could not show. `arc_std` is per half turn.
    """

    views: Views
    nominal: Cone
    shifts: Floats
    course: Cone
    progress: Floats
    centre_std: float
    tilt_std: float
    perspective: float | None
    steady: bool
    row_std: float = 0.2
    unchecked_px: float = 0.0
    arc_std: float = USUAL_ARC_STD
    _drift_modes: dict[Move, tuple[Floats, Floats]] = field(default_factory=dict)

    def modes(self, beam: Cone, free: Parameter, held: Parameter) -> list[Modes]:
        """The common parameters come first."""
        off = step_between(self.nominal, beam)
        off[:, [Move.ACROSS, Move.ALONG]] -= self.shifts
        modes = [group for group in self._common(beam, off) if group.parameter in free | held]
        for parameter in (free | held) & Parameter.MOTIONS:
            move = _MOTIONS[parameter]
            basis, drift = self._modes_of_motion(move)
            if parameter in held and len(drift) > 2 * _PROBES and np.ptp(self.progress) < SHORT_SCAN:
                probes = np.r_[:_PROBES, np.linspace(_PROBES, len(drift) - 1, _PROBES).astype(int)]
                basis, drift = basis[:, probes], drift[probes]
            modes.append(Modes(parameter, move, basis, drift, off[:, move] @ basis))
        return modes

    def _common(self, beam: Cone, off: Floats) -> list[Modes]:
        def one(parameter: Parameter, move: Move, pattern: Floats, std: float, mean: float = 0.0) -> Modes:
            now = off[:, move] @ pattern / (pattern @ pattern) - mean
            return Modes(parameter, move, pattern[:, None], np.array([std**2]), np.array([now]))

        ones = np.ones(len(off))
        half_turns = (self.progress - self.progress.mean()) / np.pi
        arc_std = max(self.arc_std, np.ptp(angles_of(self.course) - angles_of(self.nominal)))
        pitch_std = _CONES_PITCH_STD if beam.perspective else _PITCH_STD
        elevation_std = np.hypot(pitch_std, beam.perspective * self.views.height * self.row_std)
        # A source's plane that has been found far off is not pulled back.
        elevation_std = max(elevation_std, 0.7 * abs(off[0, Move.ELEVATION]))
        slant_std = np.hypot(_SLANT_STD, beam.perspective * centre_of(beam))
        placings = [
            one(Parameter.CENTRE, move, pattern, std)
            for move in (Move.ACROSS, Move.ALONG)[: 1 + self.views.is_stack]
            for pattern, std in self._placings[move]
        ]
        return [
            *placings,
            one(Parameter.TILT, Move.ROLL, ones, self.tilt_std),
            one(Parameter.ARC, Move.TURN, half_turns, arc_std),
            one(Parameter.PERSPECTIVE, Move.PERSPECTIVE, ones, *self._perspective_prior(beam)),
            one(Parameter.ELEVATION, Move.ELEVATION, ones, elevation_std),
            one(Parameter.SLANT, Move.SLANT, ones, slant_std),
            one(Parameter.SHADING, Move.SHADING, ones, _SHADING_STD / self.views.width),
        ]

    def _perspective_prior(self, beam: Cone) -> tuple[float, float]:
        """Its standard deviation, and its mean less the nominal beam's. A stated distance does not give the side."""
        if self.perspective is None:
            return _PERSPECTIVE_STD / self.views.width, -self.nominal.perspective
        if abs(beam.perspective) < self.perspective / 2:
            return self.perspective, -self.nominal.perspective
        mean = np.copysign(self.perspective, beam.perspective)
        return NOMINAL_DISTANCE_STD * self.perspective, float(mean - self.nominal.perspective)

    @cached_property
    def _translations(self) -> dict[Move, Floats]:
        """Orthonormal (views, n): what a translation of the object does to the shifts, and so no data can show."""
        matrices = replace(self.course, tilt=0.0).matrices()
        across, along = (matrices[:, :2, :3] - matrices[:, :2, 3:] * matrices[:, 2:, :3]).swapaxes(0, 1)
        patterns, sizes, directions = np.linalg.svd(across, full_matrices=False)
        lift = along @ directions[2]
        return {
            Move.ACROSS: patterns[:, :2][:, sizes[:2] > _UNSEEN * sizes[0]],
            Move.ALONG: lift[:, None] / (np.linalg.norm(lift) + 1e-30),
        }

    @cached_property
    def _placings(self) -> dict[Move, list[tuple[Floats, float]]]:
        """The shifts that even a steady stage has, with their stds: the detector's offset, and a skew travel.

        Where the views may shift, each is taken less the translation of the object that is most like it.
        """
        shifts = self.nominal.pose[:, Pose.BOTH_SHIFTS]
        patterns, sizes, _ = np.linalg.svd(shifts - shifts.mean(axis=0), full_matrices=False)
        travels = (patterns * sizes).T[sizes > _LEAST_TRAVEL * self.views.width * np.sqrt(len(shifts))]
        candidates = [(np.ones(len(shifts)), self.centre_std), *((travel, _TRAVEL_STD) for travel in travels)]
        placings: dict[Move, list[tuple[Floats, float]]] = {move: [] for move in self._translations}
        for move, unseen in self._translations.items():
            for pattern, std in candidates:
                seen = pattern - unseen @ (unseen.T @ pattern)
                if np.linalg.norm(seen) > _UNSEEN * np.linalg.norm(pattern):
                    placings[move].append((pattern if self.steady else seen, std))
        return placings

    def _modes_of_motion(self, move: Move) -> tuple[Floats, Floats]:
        """They leave out what the common parameters do, and what no data can show. All but the shifts share theirs."""
        move = move if move in self._translations else Move.TURN
        if move not in self._drift_modes:
            others: list[Floats] = [np.ones(len(self.progress))]
            if move in self._translations:
                others += [*self._translations[move].T, *(pattern for pattern, _ in self._placings[move])]
            self._drift_modes[move] = drift_modes(self.progress, others)
        return self._drift_modes[move]
