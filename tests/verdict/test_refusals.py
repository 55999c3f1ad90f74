"""No confident wrong answer: right, flagged, or refused with the cause."""

from dataclasses import replace

import numpy as np
import pytest

import sinocal
from sinocal import CalibrationError
from sinocal.api.phantoms import simulate_scene
from trials.centres import centres_of
from trials.scenes import ball_scene, cross_scene, fan_scene, free_scene
from trials.scoring import errors_against


@pytest.mark.parametrize("shape", [(120, 500), (30, 64, 96), (3, 20), (40, 2, 300)])
def test_pure_noise(shape):
    noise = np.random.default_rng(0).poisson(1000, shape)
    with pytest.raises(CalibrationError, match="No markers were found"):
        sinocal.calibrate(noise, rig="free")
    with pytest.raises(CalibrationError, match=r"no detail|it takes 12 views"):
        sinocal.calibrate(noise)


@pytest.mark.parametrize("value", [0, 7, np.nan])
@pytest.mark.parametrize("shape", [(50, 200), (20, 40, 60)])
def test_a_constant_scan(value, shape):
    with pytest.raises(CalibrationError, match="No markers were found"):
        sinocal.calibrate(np.full(shape, value), rig="free")
    with pytest.raises(CalibrationError, match="has 0 with a signal"):
        sinocal.calibrate(np.full(shape, value))


@pytest.mark.parametrize("seed", range(4))
def test_an_object_without_the_markers_that_were_demanded(seed):
    with pytest.raises(CalibrationError, match="No markers were found"):
        sinocal.calibrate(simulate_scene(replace(cross_scene(seed), markers=()), seed).scan, rig="free")


def test_the_wrong_geometry(cross, fan):
    with pytest.raises(CalibrationError, match="rig file"):
        sinocal.calibrate(cross.scan, rig=fan.rig)
    with pytest.raises(CalibrationError, match="--rig"):
        sinocal.calibrate(fan.scan)


@pytest.mark.parametrize("seed", range(4))
def test_a_fan_scan_in_order_is_no_parallel_scan(seed):
    scene = fan_scene(seed, views=100, tilt_deg=3 * (seed % 2))
    with pytest.raises(CalibrationError, match="--rig"):
        sinocal.calibrate(simulate_scene(replace(scene, motion=replace(scene.motion, order="stepped")), seed).scan)


@pytest.mark.parametrize("error", [4, 15])
def test_a_wrong_rig_file(fan, error):
    first, second = fan.rig.bars
    with pytest.raises(CalibrationError, match="rig"):
        sinocal.calibrate(fan.scan, rig=replace(fan.rig, bars=((first[0], first[1] + error, *first[2:]), second)))


@pytest.mark.parametrize("make", [cross_scene, free_scene, ball_scene])
def test_nothing_turns(make):
    scene = make(1, views=40)
    scene = replace(scene, motion=replace(scene.motion, first=33, last=33, wobble=0))
    scan = simulate_scene(scene, 1).scan
    with pytest.raises(CalibrationError, match="Nothing turns"):
        sinocal.calibrate(scan, rig="free")
    with pytest.raises(CalibrationError, match="Check that the stage moved"):
        sinocal.calibrate(scan)


def slipped(scene, seed, pixels=6):
    """The scan in which one marker lies elsewhere from half-way on."""
    random = np.random.default_rng(seed)
    markers, which = list(scene.markers), random.integers(len(scene.markers))
    step = random.normal(size=len(markers[which].centre))
    markers[which] = replace(markers[which], centre=tuple(markers[which].centre + pixels * step / np.linalg.norm(step)))
    before, after = simulate_scene(scene, seed), simulate_scene(replace(scene, markers=tuple(markers)), seed)
    half = len(before.scan) // 2
    return replace(before, scan=np.concatenate([before.scan[:half], after.scan[half:]]))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("make", "limit"), [(cross_scene, 0.05), (free_scene, 0.08), (fan_scene, 2.0)])
def test_a_marker_that_slips(make, limit, seed):
    simulation = slipped(make(seed), seed)
    try:
        found = sinocal.calibrate(simulation.scan, rig=simulation.rig)
    except CalibrationError as error:
        assert "rigid" in str(error) or "rig file" in str(error)
        assert len(simulation.truth.markers) < 5, "four others are enough to outvote it"
        return
    pose, shift = np.abs(errors_against(found, simulation.truth))
    assert pose.mean() < limit
    assert pose.max() < 20 * limit
    assert shift.mean() < 0.2
    assert found.warnings


def test_three_markers_are_too_few_to_outvote_one_that_slips():
    simulation = slipped(free_scene(15, count=4), 15)
    with pytest.raises(CalibrationError, match="slipped"):
        sinocal.calibrate(simulation.scan)


@pytest.mark.parametrize(("count", "kept"), [(4, False), (7, True)])
def test_centres_obey_the_same_rule_as_pixels(count, kept):
    scene = free_scene(15, count=count)
    truth, centres = centres_of(scene, 15, 0.03, ("marker",))
    moved = (centres.marker == 1) & (centres.view > centres.views // 2)
    centres = replace(centres, column=centres.column + 6 * moved * np.cos(np.radians(truth.angle_deg[centres.view])))
    if kept:
        assert "Marker 1 " in " ".join(sinocal.solve(centres, detector=scene.detector.columns).warnings)
    else:
        with pytest.raises(CalibrationError, match="slipped"):
            sinocal.solve(centres, detector=scene.detector.columns)
