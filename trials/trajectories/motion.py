"""How an instrument departs from its trajectory. Vectors are (views, 4, 3), as in `paths`."""

import numpy as np
from scipy.spatial.transform import Rotation


def true_geometry(plan, random):
    """The vectors, and the angles in degrees."""
    vectors, angles = plan.path(plan, np.radians(plan.play_deg) * random.normal(size=plan.views))
    vectors = mounted(plan, vectors)
    # A sinogram's motion stays in its plane.
    in_plane = np.array([1, 1, plan.rows > 1])
    shakes = plan.detector_jitter_px * random.normal(size=(plan.views, 2, 1))
    vectors[:, 1] += in_plane * (shakes * vectors[:, 2:]).sum(axis=1)
    vectors[:, 0] += in_plane * _spot_drift(plan, vectors, random)
    across, along = plan.jitter_px
    shifts = in_plane * [across, across, along] * random.normal(size=(plan.views, 3))
    turns = Rotation.from_rotvec(plan.rocking_deg * random.normal(size=(plan.views, 3)), degrees=True)
    return moved(vectors, plan.point_source, turns.as_matrix(), shifts), np.degrees(angles)


def mounted(plan, vectors):
    """With the detector's offset, tilt and slant, which all views share."""
    steps = vectors[:, 2:]
    for axes, angle_deg in ((np.cross(steps[:, 0], steps[:, 1]), plan.tilt_deg), (steps[:, 1], plan.slant_deg)):
        steps = steps @ Rotation.from_rotvec(angle_deg * _unit(axes), degrees=True).as_matrix()
    middle = vectors[:, 1] + np.array(plan.offset_px) @ steps
    return np.concatenate([vectors[:, :1], middle[:, None], steps], axis=1)


def moved(vectors, point_source, turn, shift, scale=1.0):
    """Each place x becomes `scale * (x @ turn + shift)`, for all views alike or for each on its own."""
    result = scale * vectors @ turn
    result[:, 1] += scale * shift
    result[:, 0] = result[:, 0] + scale * shift if point_source else result[:, 0] / scale
    return result


def _spot_drift(plan, vectors, random):
    """Quick at first, and parallel to the detector."""
    warm, way = 1 - np.exp(-random.uniform(1.5, 4) * np.linspace(0, 1, plan.views)), random.uniform(0, 2 * np.pi)
    return (
        plan.spot_drift_px * (warm / warm[-1])[:, None] * (np.array([np.cos(way), np.sin(way)]) @ _unit(vectors[:, 2:]))
    )


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
