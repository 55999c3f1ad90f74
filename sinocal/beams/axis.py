"""The conventions of a sample that turns: where 0° is, and the origin. Angles are in radians, over the `ok` views."""

from dataclasses import dataclass

import numpy as np

from sinocal.model import Convention, Detector
from sinocal.support.arrays import Floats, Mask, wrapped

_UNKNOWN = "The scan cannot tell where 0° is or which way the sample turned"
NOMINAL_FRAME = Convention(f"{_UNKNOWN}: both follow the nominal angles.")
OWN_FRAME = Convention(
    f"{_UNKNOWN}. The first ok view is put at 0° and the angles mostly rise, so the handedness is unknown and a "
    "reconstruction may be mirrored. Give --angles to fix both."
)
CONES_OWN_FRAME = Convention(
    f"{_UNKNOWN}. The first ok view is put at 0° and the angles mostly rise. The handedness then follows from the "
    "source's side, and from whether the images are mirrored."
)
ORIGIN = Convention("The origin is the rotation axis: a shift is the axis' distance from the detector's middle.")


@dataclass(frozen=True, eq=False)
class AngleFrame:
    """The angles in the conventional frame: `angle = mirror·(old angle) + turn`, unwrapped."""

    angle: Floats
    mirror: int
    turn: float

    def move(self, points: Floats) -> Floats:
        """The points in this frame. In 3D, a mirror also flips the sign of the axis' pitch."""
        moved = points.copy()
        plane = (points[:, 0] + 1j * self.mirror * points[:, 1]) * np.exp(1j * self.turn)
        moved[:, 0], moved[:, 1] = plane.real, plane.imag
        return moved


def frame_angles(angle: Floats, ok: Mask, nominal: Floats | None) -> AngleFrame:
    """Match the nominal angles if there are any; else start at 0 and make most steps positive."""
    if nominal is None:
        steps = wrapped(np.diff(angle[ok]))
        mirror = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
        turn = -mirror * float(angle[ok][0])
        guide = np.interp(np.arange(len(angle)), np.flatnonzero(ok), np.unwrap(mirror * angle[ok] + turn))
    else:
        agreement = {sign: np.exp(1j * (nominal - sign * angle)[ok]).sum() for sign in (1, -1)}
        mirror = max(agreement, key=lambda sign: abs(agreement[sign]))
        turn = float(np.angle(agreement[mirror]))
        # Nominal angles of the wrong range drift more than half a turn from the data, which must not jump.
        order = np.flatnonzero(ok)[np.argsort(nominal[ok], kind="stable")]
        lag = np.unwrap(wrapped(mirror * angle[order] + turn - nominal[order]))
        turn -= float(lag.mean())
        guide = nominal + np.interp(nominal, nominal[order], lag - lag.mean())
    return AngleFrame(guide + wrapped(mirror * angle + turn - guide), mirror, turn)


@dataclass(frozen=True)
class Axis:
    """The rotation axis: `origin` is its (x1, x2) in the old frame, `offset` the mean u of its shadow."""

    origin: tuple[float, float]
    offset: float
    offset_std: float


def sinusoids(angle: Floats) -> Floats:
    """1, cos α and sin α as columns, which span the shadow of a point that turns."""
    return np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)])


def find_axis(angle: Floats, shift: Floats, ok: Mask) -> Axis:
    """Fit `shift = c + a·cos α + b·sin α`. Moving the origin to (−a, −b) leaves a = b = 0.

    The standard deviation comes from the scatter about the fit, so it includes the jitter's share.
    """
    design = sinusoids(angle[ok])
    inverse = np.linalg.pinv(design)
    c, a, b = coefficients = inverse @ shift[ok]
    left = shift[ok] - design @ coefficients
    scatter = np.sum(left**2) / max(len(design) - 3, 1)
    # A drift does not average out as jitter does, and shows in the sums over long stretches. Jitter alone
    # often makes those twice as large as expected.
    sums = np.array([stretch.sum() for stretch in np.array_split(left, 8)])
    scatter = max(scatter, sums @ sums / len(left) / 2)
    return Axis((-float(a), -float(b)), float(c), float(np.sqrt(scatter) * np.linalg.norm(inverse[0])))


def lies_along_rows(tilt: float) -> bool:
    """Whether an axis with this tilt is nearer to the detector's rows than to its columns."""
    return bool(abs(np.sin(tilt)) > np.sqrt(0.5))


def centre_on_detector(offset: float, tilt: float, detector: Detector) -> float:
    """The axis' column, or its row if it lies along the rows. The `offset` counts along (cos τ, −sin τ)."""
    if lies_along_rows(tilt):
        return float(detector.middle_row - offset * np.sign(np.sin(tilt)))
    return float(detector.middle_column + offset * np.sign(np.cos(tilt)))
