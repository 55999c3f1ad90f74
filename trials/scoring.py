"""Errors against a known geometry, after removing what no data can determine."""

import numpy as np


def angle_errors(found_deg, true_deg):
    """Signed errors in degrees, less the best rotation and mirror."""
    candidates = []
    for mirror in (1, -1):
        turns = np.exp(1j * np.radians(mirror * found_deg - true_deg))
        candidates.append(np.degrees(np.angle(turns * turns.mean().conj())))
    return min(candidates, key=lambda errors: np.abs(errors).mean())


def shift_errors(found_px, true_px, true_deg):
    """Signed errors in pixels, less the best translation of the object."""
    basis = np.column_stack([np.cos(np.radians(true_deg)), np.sin(np.radians(true_deg))])
    errors = found_px - true_px
    return errors - basis @ np.linalg.lstsq(basis, errors)[0]


def view_errors(calibration, true_pose, true_shift_px):
    """Errors of the ok views' angles (or sources) and shifts, for a sinogram or linogram."""
    ok = calibration.ok
    if calibration.geometry == "fan":
        sources, shifts = (calibration.source - true_pose)[ok], (calibration.shift_px - true_shift_px)[ok]
        return sources - sources.mean(), shifts - shifts.mean()
    return (
        angle_errors(calibration.angle_deg[ok], true_pose[ok]),
        shift_errors(calibration.shift_px[ok], true_shift_px[ok], true_pose[ok]),
    )


def stack_shift_errors(calibration, truth):
    """Errors of the ok views' horizontal and vertical shifts, less the best translation in 3D."""
    ok = calibration.ok
    basis = np.concatenate([place[ok, 1:] - place[ok, :1] for place in truth.project(np.eye(4, 3, -1))])
    errors = np.append(
        (calibration.shift_px - truth.shift_px)[ok], (calibration.vertical_shift_px - truth.vertical_shift_px)[ok]
    )
    return np.split(errors - basis @ np.linalg.lstsq(basis, errors)[0], 2)


def errors_against(calibration, truth):
    """Errors of the ok views' angles (or sources) and horizontal shifts, against a simulation's truth."""
    pose, shift = view_errors(calibration, truth.angle_deg if truth.source is None else truth.source, truth.shift_px)
    return pose, shift if calibration.vertical_shift_px is None else stack_shift_errors(calibration, truth)[0]


def assert_accurate(calibration, truth, pose, shift, share=0.97, worst=1.0):
    """Enough views are ok, their mean absolute errors are within the limits, and none is far off."""
    pose_errors, shift_errors_px = np.abs(errors_against(calibration, truth))
    assert calibration.ok.mean() >= share
    assert pose_errors.mean() < pose
    assert shift_errors_px.mean() < shift
    assert pose_errors.max() < worst
