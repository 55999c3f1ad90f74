from dataclasses import replace

import numpy as np
import pytest
from skimage.transform import iradon

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Motion, Scene

INCLUSION = Body((30.0, 20.0), (15.0, 15.0), 0.01)


def slice_of(bodies, motion, detector=None, row=None, **options):
    simulation = simulate_scene(Scene(detector or Detector(161), motion, bodies, (), **options), 0)
    return simulation, sinocal.reconstruct(simulation.scan, simulation.truth, values="attenuation", row=row)


@pytest.mark.parametrize(
    "motion",
    [Motion(180, 0, 179, jitter_px=5), Motion(300, 0, 359, axis_offset_px=9), Motion(400, 0, 270, "random")],
    ids=["half turn", "full turn", "uneven"],
)
def test_a_disk_has_its_density_with_x2_up(motion):
    _, image = slice_of((INCLUSION,), motion)
    assert image[55:66, 105:116] == pytest.approx(0.01, rel=0.02)
    assert np.abs(image[90:120, 40:70]).mean() < 5e-4


def test_the_orientation_is_that_of_iradon():
    simulation, image = slice_of((INCLUSION,), Motion(180, 0, 179))
    assert np.abs(image - iradon(simulation.scan.T, simulation.truth.angle_deg)).mean() < 5e-5


def test_truncation_leaves_no_bright_rim():
    _, image = slice_of((Body((0.0, 0.0), (130.0, 130.0), 0.005),), Motion(180, 0, 179))
    assert image[80, 3:-3] == pytest.approx(0.005, rel=0.3)


def test_a_linogram_puts_the_disk_in_its_place():
    _, image = slice_of(
        (Body((60.0, 20.0), (6.0, 6.0), 0.05),),
        Motion(300, -400, 400, jitter_px=4),
        Detector(501),
        geometry="fan",
        distance=400.0,
    )
    rows, columns = np.nonzero(image > 0.7 * image.max())
    assert (columns.mean() + 0.5, 250 - rows.mean()) == pytest.approx((60, 20), abs=0.5)
    # The sources span 99° of the half turn, as seen from the disk.
    assert image[230, 60] == pytest.approx(0.05 * 99 / 180, rel=0.05)


def test_a_chosen_row_of_a_tilted_stack():
    ball = Body((20.0, 10.0, 8.0), (5.0, 5.0, 5.0), 0.02)
    motion = Motion(60, 0, 177, jitter_px=3, vertical_jitter_px=3, axis_tilt_deg=10)
    assert slice_of((ball,), motion, Detector(81, 41), row=28)[1][30, 60] == pytest.approx(0.02, rel=0.05)
    assert abs(slice_of((ball,), motion, Detector(81, 41), row=12)[1][30, 60]) < 1e-3


def test_the_calibrated_slice_is_ten_times_nearer_the_true_one():
    simulation = sinocal.simulate("cross-stepped")
    truth, nominal = simulation.truth, np.linspace(0, 179.5, 360)
    found = sinocal.calibrate(simulation.scan, rig=simulation.rig, angles=truth.angle_deg)
    # The truth is moved to the same origin, which no data can determine.
    waves = np.column_stack([np.cos(np.radians(truth.angle_deg)), np.sin(np.radians(truth.angle_deg))])
    truth = replace(truth, shift_px=truth.shift_px + waves @ np.linalg.lstsq(waves, found.shift_px - truth.shift_px)[0])
    plain = replace(truth, angle_deg=nominal, shift_px=np.zeros(360))
    true_slice, ours, theirs = (sinocal.reconstruct(simulation.scan, geometry) for geometry in (truth, found, plain))
    assert np.linalg.norm(theirs - true_slice) > 10 * np.linalg.norm(ours - true_slice)


@pytest.mark.parametrize("offset", [-70, 70, 12])
def test_a_turn_with_the_axis_to_one_side_sees_beyond_the_nearer_edge(offset):
    bodies = Body((0.0, 0.0), (75.0, 75.0), 0.01), INCLUSION
    _, image = slice_of(bodies, Motion(360, 0, 359, axis_offset_px=offset))
    x = np.arange(len(image)) - (len(image) - 1) / 2
    spot = np.hypot(x - 30, x[:, None] + 20)
    assert len(image) == (302 if abs(offset) == 70 else 161)
    assert image[(np.hypot(x, x[:, None]) < 72) & (spot > 18)] == pytest.approx(0.01, abs=4e-4)
    assert image[spot < 12] == pytest.approx(0.02, abs=4e-4)


def test_a_leaning_axis_is_followed_through_the_rows():
    ball = Body((25.0, 10.0, 0.0), (4.0, 4.0, 4.0), 0.02)
    image = slice_of((ball,), Motion(90, 0, 356, axis_pitch_deg=25), Detector(81, 41))[1]
    # The directions within 25° of the axis are never measured.
    assert image[30, 65] == pytest.approx(0.02 * np.cos(np.radians(25)), rel=0.05)
