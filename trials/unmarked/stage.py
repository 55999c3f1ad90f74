"""Each view's true matrix, from a point in px at the axis to its homogeneous shadow from the detector's middle."""

import numpy as np
from scipy.spatial.transform import Rotation


def true_angles(plan, random):
    """In radians."""
    told = plan.angles_deg
    return np.radians(told[0] + plan.step_scale * (told - told[0]) + plan.play_deg * random.normal(size=plan.views))


def wander(random, views):
    """A smooth curve over the scan, with mean 0 and a range of 1."""
    time = np.linspace(0, 1, views)
    curve = sum(random.normal() / order**2 * np.cos(np.pi * order * time + random.normal()) for order in range(1, 5))
    return (curve - curve.mean()) / np.ptp(curve)


def view_matrices(plan, angles, random):
    """(views, 3, 4). A sinogram is the plane x3 = 0, which then stays in the row w = 0."""
    placed = _sample_poses(plan, angles, random)
    onto = np.tile(np.eye(4)[[0, 1, 3]], (plan.views, 1, 1))
    if plan.distance_px is not None:
        onto = _from_point_source(plan, onto, random)
    cos, sin = np.cos(np.radians(plan.tilt_deg)), np.sin(np.radians(plan.tilt_deg))
    offset = np.array([[1, 0, plan.centre_px], [0, 1, plan.source_row_px], [0, 0, 1]])
    matrices = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ offset @ onto @ placed
    if plan.height == 1:
        matrices[:, 1], matrices[:, ::2, 2] = [0, 0, 1, 0], 0
    return matrices


def _sample_poses(plan, angles, random):
    """(views, 4, 4), to the room's frame: across the axis, along it, and along the rays."""
    cos, sin, nothing = np.cos(angles), np.sin(angles), np.zeros(plan.views)
    turned = np.array([[cos, sin, nothing], [nothing, nothing, nothing + 1], [sin, -cos, nothing]]).transpose(2, 0, 1)
    # A bearing's wobble repeats within a turn. Once a turn would only be a sample that is mounted askew.
    phases = random.integers(2, 5) * angles[:, None] + random.uniform(0, 2 * np.pi, 3)
    lean = plan.wobble_deg * (np.cos(phases) + 0.3 * random.normal(size=phases.shape)) * [1, 0, 1]
    lean[:, 0] += plan.pitch_deg
    poses = np.tile(np.eye(4), (plan.views, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(lean, degrees=True).as_matrix() @ turned
    across, along = plan.jitter_px
    poses[:, :3, 3] = np.sqrt(3) * random.uniform(-1, 1, (plan.views, 3)) * [across, along, across]
    poses[:, :3, 3] += plan.drift_px * np.transpose(
        [random.uniform(0.3, 1) * wander(random, plan.views) for _ in "xyz"]
    )
    poses[:, 1, 3] += plan.rise_px * np.linspace(-0.5, 0.5, plan.views)
    return poses


def _from_point_source(plan, onto, random):
    """A focal spot that drifts does so quickly at first, as the tube warms."""
    warm = 1 - np.exp(-random.uniform(1.5, 4) * np.linspace(0, 1, plan.views))
    way = random.uniform(0, 2 * np.pi)
    spot = np.outer(warm / warm[-1], [np.cos(way), np.sin(way)]) * plan.spot_drift_px / (1 - 1 / plan.magnification)
    onto[:, 2, 2], onto[:, :2, 3] = 1 / plan.distance_px, -spot
    onto[:, :2] += spot[..., None] / plan.magnification * onto[:, 2:]
    slant = np.radians(plan.slant_deg)
    return np.array([[1 / np.cos(slant), 0, 0], [0, 1, 0], [np.tan(slant) / plan.distance_px, 0, 1]]) @ onto


def centre_and_tilt(plan, angles, matrices):
    """The rotation centre as a column and the axis' tilt in degrees, by a calibration's conventions."""
    origin, above = (shadow[:, :2] / shadow[:, 2:] for shadow in (matrices[..., 3], matrices[..., 2:].sum(axis=2)))
    tilt = np.arctan2(*(above - origin).mean(axis=0))
    sinusoids = np.column_stack([np.ones(plan.views), np.cos(angles), np.sin(angles)])
    across = np.linalg.lstsq(sinusoids, origin @ [np.cos(tilt), -np.sin(tilt)])[0][0]
    return float(across + (plan.frame[1] - 1) / 2), float(np.degrees(tilt))
