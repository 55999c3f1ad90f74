"""The mirror image of a calibration, in every geometry."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.io.tables.calibration_file import calibration_text
from sinocal.model import Detector
from sinocal.phantom.scene import Body, Motion, PointSource, Scene

SAMPLES = sorted((Path(__file__).parents[1] / "samples").glob("*/calibration-*.json"))
TURN = Motion(24, 5.0, 350.0, jitter_px=1.0, axis_offset_px=2.0)
SOURCE = PointSource(200.0, 120.0, principal_point_px=(3.0, -2.0))
STACK = {"detector": Detector(40, 24, 1.0, 1.2), "motion": replace(TURN, axis_tilt_deg=4.0, axis_pitch_deg=3.0)}
SCENES = {
    "parallel": {"geometry": "parallel"},
    "circling fan": {"geometry": "cone", "source": SOURCE},
    "fan": {"geometry": "fan", "distance": 60.0, "motion": replace(TURN, first=-25.0, last=30.0)},
    "stack": {"geometry": "parallel", **STACK},
    "cone": {"geometry": "cone", "source": SOURCE, **STACK},
}


@cache
def simulated(name):
    settings = {"detector": Detector(40), "motion": TURN, "unit": "px"} | SCENES[name]
    size = 2 + (settings["detector"].rows > 1)
    rods = tuple(Body(at[:size], (2.0, 2.0, 9.0)[:size], 0.1) for at in ((7.0, 3.0, 0.0), (3.0, -6.0, 0.5)))
    simulation = simulate_scene(
        Scene(**settings, bodies=(Body((0.0,) * size, (30.0,) * size, 0.002),), markers=rods), 0
    )
    return simulation.scan, replace(simulation.truth, ray_slant=0.2) if name == "fan" else simulation.truth


def with_start(c, turn):
    """The same views as a start's vectors, in a frame that is turned by these angles about x1, x2 and x3."""
    turn, origin = Rotation.from_euler("xyz", turn, degrees=True).as_matrix(), np.array([9.0, -4.0, 6.0])
    vectors = sinocal.export(c, to="astra").reshape(-1, 4, 3) @ turn.T
    vectors = (vectors + np.outer([c.geometry == "cone", 1, 0, 0], origin)).reshape(-1, 12)
    markers = replace(c.markers, position=c.markers.position @ turn.T + origin)
    return replace(c, vectors=vectors, start_vectors=vectors, markers=markers)


def assert_same_shadows(c, coordinate, folder):
    c.mirrored().save(folder / "mirrored.json")
    mirrored, size = sinocal.load(folder / "mirrored.json"), c.markers.position.shape[1]
    points, signs = np.random.default_rng(0).uniform(-1, 1, (5, size)), 1 - 2 * np.eye(size)[coordinate]
    for before, after in zip(
        (*c.project(points), *c.project()), (*mirrored.project(points * signs), *mirrored.project()), strict=True
    ):
        assert before is after is None or np.allclose(before, after, rtol=0, atol=1e-8, equal_nan=True)
    assert not np.allclose(c.project(points)[0][c.ok], mirrored.project(points)[0][c.ok])
    assert "mirrored" in mirrored.notes[-1]
    return mirrored


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_a_stored_calibration_keeps_its_shadows_and_comes_back(path, tmp_path):
    c = sinocal.load(path)
    mirrored = assert_same_shadows(c, int(c.geometry != "fan"), tmp_path)
    assert calibration_text(mirrored.mirrored()).replace("-0.0,", "0.0,") == calibration_text(c).replace(
        "-0.0,", "0.0,"
    )


def test_each_views_own_pose_and_rays(tmp_path):
    c, own = simulated("cone")[1], np.random.default_rng(1).normal(size=(6, 24))
    rays = {
        "view_source_to_detector": 200 + own[3],
        "view_principal_column_px": own[4],
        "view_principal_row_px": own[5],
    }
    assert_same_shadows(
        replace(c, rotation_deg=own[0], pitch_deg=own[1], magnification=1 + own[2] / 50, **rays), 1, tmp_path
    )


@pytest.mark.parametrize("name", SCENES)
def test_the_slice_is_the_mirror_image(name, tmp_path):
    (scan, c), fan = simulated(name), name == "fan"
    assert_same_shadows(c, int(not fan), tmp_path)
    image, mirrored = (sinocal.reconstruct(scan, c, values="attenuation", mirror=mirror) for mirror in (False, True))
    assert mirrored == pytest.approx(np.flip(image, int(fan)), abs=0.01 * float(image.max()))
    assert mirrored != pytest.approx(image, abs=0.3 * float(image.max()))


@pytest.mark.parametrize("name", ["stack", "cone"])
@pytest.mark.parametrize(("turn", "coordinate"), [((0, 0, 20), 1), ((0, 90, 0), 1), ((-90, 0, 0), 2)])
def test_a_start_keeps_its_axis_in_any_frame(name, turn, coordinate, tmp_path):
    scan, c = simulated(name)
    mirrored = assert_same_shadows(c := with_start(c, turn), coordinate, tmp_path)
    assert np.array_equal(mirrored.mirrored().start_vectors, c.start_vectors)
    image, other = (sinocal.reconstruct(scan, each, values="attenuation") for each in (c, mirrored))
    assert other == pytest.approx(image[::-1], abs=0.01 * float(image.max()))
    assert np.abs(other - image).max() > 0.3 * image.max()


@pytest.mark.filterwarnings("ignore:The source leaves its circle")
def test_the_commands(command, tmp_path):
    scan, c = simulated("cone")
    tifffile.imwrite(tmp_path / "scan.tif", scan, photometric="minisblack")
    c.save(file := tmp_path / "calibration.json")
    given = (
        tmp_path / "scan.tif",
        "--calibration",
        file,
        "--values",
        "attenuation",
        "--mirror",
        "--out",
        tmp_path / "out",
    )
    for arguments in (
        ("align", *given),
        ("reconstruct", *given, "--no-report"),
        ("export", file, "--to", "astra", *given[-3:]),
    ):
        status, output, _ = command(*arguments)
        assert status == 0 and "mirror" in output
    assert np.loadtxt(tmp_path / "out/angles.txt") == pytest.approx(-c.aligned().angle_deg)
    assert sinocal.load(tmp_path / "out/aligned.json").source_side == -1
    assert np.loadtxt(tmp_path / "out/vectors.txt") == pytest.approx(sinocal.export(c, to="astra") * ([1, -1, 1] * 4))
    for name, verb in (("aligned.tif", sinocal.align), ("slice.tif", sinocal.reconstruct)):
        plain = verb(scan, c, values="attenuation")
        expected = plain if verb is sinocal.align else plain[::-1]
        assert np.allclose(tifffile.imread(tmp_path / "out" / name), expected, atol=0.01 * plain.max())


def test_align_refuses_a_mirror_that_it_could_not_hand_on(tmp_path):
    for name, out in (("fan", tmp_path), ("parallel", None)):
        with pytest.raises(sinocal.InputError, match="writes none"):
            sinocal.align(*simulated(name), mirror=True, out=out)


def test_the_summary_says_when_a_cone_beams_volume_is_true():
    c = simulated("cone")[1]
    assert "as seen from the source; else use --mirror" in repr(c)
    assert "as seen from behind the detector" in repr(c.mirrored())
    assert "Handedness" not in repr(simulated("stack")[1])
