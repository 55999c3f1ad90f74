"""What a fit may leave out, as held modes, and how large each is in a scan that has it."""

import numpy as np

from sinocal.beams.cone import Cone
from sinocal.markerless.frames import Frames
from sinocal.markerless.moves import Move, centre_of, steady_beam, step_between
from sinocal.markerless.parabola import Modes
from sinocal.model import Freedom
from sinocal.model.hypothesis import ARC, DEFORMATION, PERSPECTIVE, PITCH, SHADING, SLANT
from sinocal.support.arrays import Floats

# Over the detector's width.
_PERSPECTIVE, _SHADING = 0.5, 0.3
_PITCH, _SLANT = np.radians([2, 1]).tolist()
# Over half a turn.
_ARC, _SWELLING = np.radians(4), 0.005


def common_modes(
    frames: Frames, beam: Cone, angle: Floats, free: Freedom, about: Cone | None = None
) -> dict[Move, Modes]:
    """One mode for each move but the shifts: free if it may be, and else held as an effect.

    The rays are expected to be `about` those of a nominal beam, or parallel.
    """
    ones, time, cone = np.ones(len(angle)), (angle - angle.mean()) / np.pi, Freedom.PERSPECTIVE in free
    about = about or steady_beam(angle)
    off = step_between(about, beam)[0]
    # The ray that meets the detector square on does so near its middle.
    rise = np.hypot(_PITCH, beam.perspective * frames.height / 5)
    slant = np.hypot(_SLANT, beam.perspective * centre_of(beam))
    modes = [
        Modes.one(Move.ZOOM, time, _SWELLING, effect=DEFORMATION),
        Modes.one(Move.TURN, time, _ARC, effect=ARC),
        Modes.one(
            Move.PERSPECTIVE, ones, _PERSPECTIVE / frames.width, off[Move.PERSPECTIVE], None if cone else PERSPECTIVE
        ),
        Modes.one(Move.SHADING, ones, _SHADING / frames.width, effect=SHADING),
    ]
    if cone:
        modes.append(Modes.one(Move.SLANT, ones, slant, off[Move.SLANT], None if Freedom.SLANT in free else SLANT))
    if frames.stack:
        modes.append(Modes.one(Move.ROLL, ones, frames.lean_std, beam.tilt - frames.lean))
        modes.append(Modes.one(Move.RISE, ones, rise, off[Move.RISE], None if cone or Freedom.PITCH in free else PITCH))
    return {mode.move: mode for mode in modes}
