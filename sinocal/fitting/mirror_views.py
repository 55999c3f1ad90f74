"""The mirror ambiguity of markers that lie in one plane with the axis' direction, as beads on a section do.

If that plane is seen face-on at the angle θ, it casts the same shadows at α and at 2θ − α. This is the two-fold
ambiguity of a planar object under parallel projection. A marker off the plane settles a view's side, and so does a
scan that steps steadily through θ. A tilt series in dose-symmetric or bidirectional order does not.
"""

from dataclasses import replace

import numpy as np

from sinocal.beams import as_parallel
from sinocal.beams.beam import Beam, Pose
from sinocal.fitting.guide import FAR_ANGLE
from sinocal.fitting.start import Start
from sinocal.model import Options
from sinocal.support.arrays import Floats, Mask
from sinocal.support.chance import DECISIVE_CHI2

# As a share of the scan's range: a larger step backwards is no wobble, and a larger misfit is not the nominal angle.
_OUT_OF_STEP = 0.1
# A scan has passed through the plane once this share of its views lies on each side.
_LEAST_PER_SIDE = 0.15


def face_on_angle(points: Floats, weight: Floats) -> Floats:
    """In radians, for the least-squares plane through the points under each row of weights (…, markers)."""
    place = points[:, 0] + 1j * points[:, 1]
    total = np.maximum(weight.sum(axis=-1, keepdims=True), 1e-30)
    centred = place - np.sum(weight * place, axis=-1, keepdims=True) / total
    return np.asarray(np.angle(np.sum(weight * centred**2, axis=-1)) / 2)


def depths_from_main_plane(points: Floats, tolerance: float) -> Floats:
    """Each marker's distance from the plane that has most markers within the tolerance. Every pair proposes one."""
    place = points[:, 0] + 1j * points[:, 1]
    first, second = np.triu_indices(len(place), 1)
    direction = np.exp(1j * np.angle(place[second] - place[first]))
    depths = np.abs(((place - place[first, None]) / direction[:, None]).imag)
    return np.asarray(depths[np.minimum(depths, tolerance).sum(axis=1).argmin()])


def mirrored_poses(beam: Beam, weight: Floats) -> Floats:
    """Each view's pose on the other side of the plane through the markers that have a weight (views, markers)."""
    pose = beam.pose.copy()
    pose[:, Pose.STEPPED] = 2 * face_on_angle(beam.points, weight) - pose[:, Pose.STEPPED]
    moved = beam.with_pose(pose).project() - beam.project()
    total = np.maximum(weight.sum(axis=1, keepdims=True), 1e-30)
    pose[:, Pose.BOTH_SHIFTS] -= np.sum(weight[..., None] * moved, axis=1) / total
    return pose


def order_settles_sides(beam: Beam, solved: Mask, options: Options) -> bool:
    """Whether the solved views keep to their nominal angles, or pass steadily from one side to the other."""
    abscissa = options.abscissa(len(solved))[solved]
    order = np.argsort(abscissa, kind="stable")
    angle = np.unwrap(beam.pose[solved, Pose.STEPPED][order])
    advance = angle * np.sign(angle[-1] - angle[0])
    allowed = _OUT_OF_STEP * np.ptp(angle)
    if options.nominal is not None and np.ptp(advance - abscissa[order]) < allowed:
        return True
    setback = np.max(np.maximum.accumulate(advance) - advance)
    side = np.sin(2 * (angle - face_on_angle(beam.points, np.ones(len(beam.points))))) > 0
    return bool(setback < allowed and _LEAST_PER_SIDE < side.mean() < 1 - _LEAST_PER_SIDE)


def fit_from_both_sides(start: Start, options: Options) -> Mask:
    """The views whose side neither their shadows nor their order settle."""
    # A cone that is fitted to markers in one plane can take any slant, which would move the mirror image.
    fit = replace(start, beam=as_parallel(start.beam)).adjusted()
    beam = fit.beam
    if order_settles_sides(beam, start.solved, options):
        return np.zeros(len(start.solved), dtype=bool)
    weight = fit.evidence().information
    mirrored = replace(fit, beam=beam.with_pose(mirrored_poses(beam, weight)))
    excess_chi2 = np.sum(weight[..., None] * (mirrored.residual**2 - fit.residual**2), axis=(1, 2))
    # The depths were fitted to these sides. If they are only noise, they take up one variance of each shadow at most.
    # The other side then misses by twice as far.
    by_chance = DECISIVE_CHI2 + 2**2 * fit.tracks.seen.sum(axis=1)
    far = np.abs(beam.apart(mirrored.beam.pose, beam.pose)[:, Pose.STEPPED]) > FAR_ANGLE
    return np.asarray(far & (excess_chi2 < by_chance) & start.solved)
