"""The random scans without markers: their truth agrees with their images, and their judge with known errors."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from sinocal.api.calibration import Calibration
from sinocal.beams import beam_of
from sinocal.beams.rays import shadows
from sinocal.model import Detector
from sinocal.model.record import Markers
from trials.unmarked import KINDS, case, judged, sweep_case
from trials.unmarked.faults import FAULTS
from trials.unmarked.plan import Plan, steps
from trials.unmarked.scan import scanned
from trials.unmarked.solids import BALL, BOX, CYLINDER, Solid, line_integrals
from trials.unmarked.sweep import sweep_plan

PLACE = np.array([9.0, -6.0, 4.0])
CONE = {"distance_px": -150.0, "source_row_px": 5.0, "tilt_deg": 2.0}
MOVING = {"jitter_px": (1.5, 1.0), "drift_px": 2.0, "play_deg": 1.0, "step_scale": 1.03}


def one_ball(random, radius, height):
    return [Solid(BALL, PLACE * [1, 1, height > 0], 4 * np.eye(3), 1.0)]


def ball_scan(**changes):
    plan = Plan(width=64, height=48, angles_deg=steps(360, 24), centre_px=3.0, sample=one_ball, off_axis=0.0)
    return scanned(replace(plan, signal="phase", photons=1e14, **changes), np.random.default_rng(0))


def steady_calibration(scan, centre_error=0.0, std_px=0.1):
    """What `ball_scan` was planned as: a parallel sinogram, or a stack in `CONE`."""
    views, angles, across = len(scan.counts), scan.options["angles"], 3.0 + centre_error
    fields = {"geometry": "parallel", "detector": Detector(64), "shift_px": np.full(views, across)}
    if scan.counts.ndim == 3:
        place = (across + 5j) * np.exp(-1j * np.radians(2))
        fields = {
            "geometry": "cone",
            "detector": Detector(64, 48, 0.5),
            "shift_px": np.full(views, place.real),
            "vertical_shift_px": np.full(views, place.imag),
            "principal_column_px": 31.5 + place.real,
            "principal_row_px": 23.5 + place.imag,
            "axis_tilt_deg": 2.0,
            "source_to_detector": 75.0,
            "source_to_axis": 25.0,
            "source_side": -1.0,
        }
    markers = Markers(np.zeros((0, scan.counts.ndim)), *np.zeros((3, 0)))
    fields |= {"markers": markers, "status": np.full(views, "ok"), "shift_std_px": np.full(views, std_px)}
    return Calibration(method="refined", layout="none", unit="px", residual_px=0.0, angle_deg=angles, **fields)


@pytest.mark.parametrize(("shape", "volume"), [(BALL, 4 / 3 * np.pi), (CYLINDER, 2 * np.pi), (BOX, 8)])
def test_a_parallel_shadow_holds_the_solids_mass(shape, volume):
    axes = np.array([[9, 2, 1], [-3, 7, 2], [1, -2, 6.0]])
    images = line_integrals([Solid(shape, np.ones(3), axes, 0.5)], ball_scan().matrices, (48, 64))
    assert images.sum(axis=(1, 2)) == pytest.approx(0.5 * volume * np.linalg.det(axes), rel=0.003)


def test_an_oblique_ray_crosses_more_of_a_plate():
    matrix = np.array([[[1, 0, 0, 0], [0, 0, 1, 0], [0, 1 / 40, 0, 1]]])
    image = line_integrals([Solid(BOX, np.zeros(3), np.diag([99, 2.0, 99]), 1.0)], matrix, (1, 61))
    assert image[0, 0, [0, 30, 60]] == pytest.approx([5, 4, 5])


@pytest.mark.parametrize(
    "changes",
    [
        {"height": 1, **MOVING},
        {"height": 1, "distance_px": 150.0, "slant_deg": 3.0, "spot_drift_px": 3.0, **MOVING},
        {"tilt_deg": -5.0, "pitch_deg": 30.0, "rise_px": 10.0, **MOVING},
        {**CONE, **MOVING, "slant_deg": 2.0, "pitch_deg": 3.0, "wobble_deg": 1.0, "spot_drift_px": 3.0},
        {**CONE, "tilt_deg": 91.0},
    ],
)
def test_a_balls_centre_of_mass_is_where_the_matrices_put_it(changes):
    scan = ball_scan(**changes)
    images, frame = scan.counts.reshape(24, -1), scan.counts.shape[1:]
    pixels = np.indices(frame).reshape(len(frame), -1).T - (np.array(frame) - 1) / 2
    centres = (images @ pixels / images.sum(axis=1, keepdims=True))[:, ::-1]
    assert centres == pytest.approx(shadows(scan.matrices, PLACE[None, : scan.counts.ndim])[:, 0], abs=0.03)


def test_the_truth_follows_a_calibrations_conventions():
    scan = ball_scan(**CONE)
    # A px at the axis is a third of the detector's, which is 0.5 long.
    matrices = beam_of(steady_calibration(scan)).matrices()
    assert shadows(matrices, PLACE[None] / 3) == pytest.approx(shadows(scan.matrices, PLACE[None]))
    assert (scan.centre, scan.tilt_deg) == pytest.approx((34.5, 2.0))


@pytest.mark.parametrize("changes", [{"height": 1}, CONE])
def test_the_truth_leaves_no_blur(changes):
    scan = ball_scan(**changes)
    judgement = judged(scan, steady_calibration(scan))
    assert (judgement.share, judgement.blur_px, judgement.std_px) == pytest.approx((1, 0, 0.1), abs=1e-9)


@pytest.mark.parametrize(("changes", "tolerance"), [({"height": 1}, 1e-9), (CONE, 0.02)])
def test_over_a_turn_the_blur_is_the_centres_error(changes, tolerance):
    scan = ball_scan(**changes)
    narrow, wide = (judged(scan, steady_calibration(scan, 0.5, std_px)) for std_px in (0.2, 0.25))
    assert narrow.blur_px == pytest.approx(0.5, abs=tolerance)
    assert (narrow.honest, wide.honest) == (False, True)


def test_only_ok_views_are_judged():
    scan = ball_scan(height=1)
    found, lost = steady_calibration(scan), np.arange(24) < 6
    judgement = judged(scan, replace(found, status=np.where(lost, "blank", "ok"), shift_px=found.shift_px + 9 * lost))
    assert (judgement.share, judgement.blur_px) == pytest.approx((0.75, 0), abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_shows_an_object_in_every_view(kind):
    scan = case(kind, 0, small=True)
    views = scan.counts.reshape(len(scan.options["angles"]), -1)
    assert (views.std(axis=1) > 0.03 * np.abs(views).mean(axis=1)).all()
    assert 0 < scan.centre < scan.counts.shape[-1] - 1


def test_opposite_views_mirror_each_other_about_the_centre():
    scan = case("turn-told-as-half", 0, small=True)
    attenuation = -np.log(scan.counts / scan.counts[:, :3].mean())
    assert np.sum(attenuation * np.arange(attenuation.shape[1])) / attenuation.sum() == pytest.approx(
        scan.centre, abs=0.1
    )


def test_a_seed_gives_one_scan():
    assert np.array_equal(sweep_case(1).counts, sweep_case(1).counts)


def test_the_sweep_holds_every_fault_and_a_third_of_everyday_scans():
    words = Counter(word for seed in range(600) for word in sweep_plan(np.random.default_rng(seed))[1])
    assert set(FAULTS) <= set(words)
    assert words["everyday"] / 600 == pytest.approx(1 / 3, abs=0.05)
