"""Whether a calibration's error bars describe its errors, by what it would do to a reconstruction."""

from dataclasses import dataclass, replace

import numpy as np

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.beams import beam_of
from trials.detectors import spoilt
from trials.rough import detector_faults, rough_scene, sweep_case
from trials.scoring import angle_errors


@dataclass(frozen=True)
class Score:
    """Mean errors over the ok views, and whether the error bars cover them."""

    share: float
    angle_deg: float
    blur_px: float
    distortion_px: float
    angles_covered: bool
    blur_covered: bool

    @property
    def honest(self):
        return self.angles_covered and self.blur_covered


def blur_and_distortion(found, truth):
    """How far the found rays through true points' shadows miss each other, and those points their true shape."""
    random, size = np.random.default_rng(0), truth.detector
    true = beam_of(truth)
    plane = 0.4 * size.columns * np.sqrt(random.random(200)) * np.exp(2j * np.pi * random.random(200))
    cloud = np.column_stack([plane.real, plane.imag, random.uniform(-0.35, 0.35, 200) * size.rows])
    cloud = cloud[:, : true.DIMENSIONS + 1]
    scale = (truth.source_to_axis or 1) / (truth.source_to_detector or 1)
    beam = beam_of(found)
    # A stack may have been solved as a sinogram, which says nothing of the rows.
    shadows = replace(true, points=scale * cloud).project()[found.ok, :, : beam.DIMENSIONS]
    cloud = cloud[:, : beam.DIMENSIONS + 1]
    beam = replace(beam, pose=beam.pose[found.ok], points=0 * cloud)
    for _ in range(5):
        rows = beam.derivatives()[1].swapaxes(0, 1).reshape(len(cloud), -1, cloud.shape[1])
        missed = (shadows - beam.project()).swapaxes(0, 1).reshape(len(cloud), -1, 1)
        beam = replace(beam, points=beam.points + (np.linalg.pinv(rows) @ missed)[..., 0])
    points, cloud = beam.points - beam.points.mean(axis=0), cloud - cloud.mean(axis=0)
    left, sizes, right = np.linalg.svd(points.T @ cloud)
    matched = points @ left @ right * sizes.sum() / np.sum(points**2)
    return np.linalg.norm(shadows - beam.project(), axis=2).mean(), np.linalg.norm(matched - cloud, axis=1).mean()


def score(found, truth):
    """Angles are covered if 80% lie within two standard deviations and 0.01°, and none beyond both six and 0.3°.

    That is waived where they were trusted or the sample rocks. The blur may be 0.05 px more than twice what the
    error bars imply.
    """
    ok = found.ok
    error, std = np.abs(angle_errors(found.angle_deg[ok], truth.angle_deg[ok])), found.angle_std_deg[ok]
    covered = np.mean(error <= 2 * std + 0.01) >= 0.8 and (error <= np.maximum(6 * std, 0.3)).all()
    blur, distortion = blur_and_distortion(found, truth)
    implied = np.mean(found.shift_std_px[ok] + 0.3 * found.detector.columns * np.radians(std))
    waived = not std.any() or truth.rotation_deg is not None
    return Score(ok.mean(), error.mean(), blur, distortion, covered or waived, blur <= 0.05 + 2 * implied)


def outcome(found, truth):
    """Right, widened (with a warning that says so) or wrong. A marker that does not exist is wrong too."""
    invented = len(truth.markers) and len(found.markers) > len(truth.markers)
    if invented or not score(found, truth).honest:
        return "wrong"
    return "widened" if any("widened" in warning for warning in found.warnings) else "right"


def sweep_scan(seed):
    """The sweep's scan of this seed: its faults, its counts, its truth, and the options that its owner gives."""
    (layout, faults, trusted), more = sweep_case(seed), detector_faults(seed)
    simulation = simulate_scene(rough_scene(layout, faults, seed), seed)
    options = {"angles": simulation.truth.angle_deg, "fix_angles": True} if trusted else {}
    return faults + more, spoilt(simulation.scan, more, seed), simulation.truth, options


def swept(seed):
    """The faults of the sweep's scan of this seed, and its outcome."""
    faults, scan, truth, options = sweep_scan(seed)
    try:
        return faults, outcome(sinocal.calibrate(scan, **options), truth)
    except sinocal.CalibrationError:
        return faults, "refused"
