"""A geometry that few instruments have gets a warning that names it."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import sinocal
from sinocal.model import Options
from sinocal.verdict.instrument import geometry_warnings, require_possible

SIZE, PIXEL, FAR, NEAR = (400, 300), 0.25, 1000.0, 600.0
TURNS = np.linspace(0, 11, 18)
HELIX = np.column_stack([18 * np.cos(TURNS), 18 * np.sin(TURNS), np.linspace(-15, 15, 18)])


def c_arm(folder, column, row, **options):
    """Five views of a helix, solved. The perpendicular from the source meets the detector at this column and row."""
    middle = (np.array(SIZE) - 1) / 2
    foot = (np.array([column, row]) - middle) * PIXEL
    source = np.array([foot[0], FAR, foot[1]])
    turns = Rotation.from_euler("z", np.linspace(0, 160, 5)[:, None], degrees=True)
    points = np.array([turn.apply(HELIX) for turn in turns]) + source * (1 - NEAR / FAR)
    hit = source + (points - source) * FAR / (FAR - points[..., 1:2])
    place = hit[..., ::2] / PIXEL + middle + np.random.default_rng(0).normal(0, 0.02, (5, 18, 2))
    view, marker = np.indices((5, 18)).reshape(2, -1)
    tables = "".join(f"[[marker]]\nposition = {position}\n" for position in HELIX.tolist())
    (folder / "rig.toml").write_text(f'geometry = "cone"\nunit = "mm"\npixel_size = {PIXEL}\n{tables}')
    centres = sinocal.Centres(5, view, *place.reshape(-1, 2).T, marker)
    return sinocal.solve(centres, detector=SIZE, rig=folder / "rig.toml", **options)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return c_arm(tmp_path_factory.mktemp("rig"), 210, 140)


@pytest.mark.parametrize("fit", [(), "projection"])
def test_a_usual_c_arm_gets_no_warning(tmp_path, fit):
    found = c_arm(tmp_path, 210, 140, fit=fit)
    assert (found.principal_column_px, found.principal_row_px) == pytest.approx((210, 140), abs=10)
    assert found.warnings == ()


@pytest.mark.parametrize("fit", [(), "projection"])
@pytest.mark.parametrize(("name", "column", "row"), [("column", 1600, 140), ("row", 210, -1200)])
def test_a_principal_point_three_widths_off_the_detector(tmp_path, name, column, row, fit):
    found = c_arm(tmp_path, column, row, fit=fit)
    named = re.search(rf"principal point at {name} (\S+), (\S+) widths off", " ".join(found.warnings))
    assert float(named[1]) == pytest.approx(column if name == "column" else row, rel=0.02)
    assert float(named[2]) == pytest.approx(3, abs=0.11)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source_to_detector": 25.0, "source_to_axis": 15.0, "source_to_detector_std": 0.1}, "only 0.25 widths"),
        ({"source_to_axis": 1200.0}, "axis behind the detector"),
        ({"detector_slant_deg": -25.0}, "slanted by -25°"),
        ({"axis_pitch_deg": 80.0}, "pitch of 80°"),
        ({"magnification": np.array([1, 1, 1.4, 0.7, 1])}, "varies 2.0-fold"),
        ({"source_to_detector_std": 100.0}, "distance to 10% only"),
    ],
)
def test_each_oddity_is_named(usual, changes, words):
    (warning,) = geometry_warnings(replace(usual, **changes), Options())
    assert words in warning


def test_a_nominal_distance_is_contradicted_only_beyond_its_tolerance(usual):
    assert geometry_warnings(usual, Options(source_to_detector=1030)) == []
    assert "not the stated 1200" in geometry_warnings(usual, Options(source_to_detector=1200))[0]


def test_an_axis_far_from_any_pixel_is_refused(usual):
    with pytest.raises(sinocal.CalibrationError, match="rotation centre at 2000 px, on a detector of 400"):
        require_possible(replace(usual, rotation_centre_px=2000.0))


def test_a_measured_rig_checks_the_stated_scale():
    samples = Path(__file__).parents[1] / "samples" / "format-1"
    stored = sinocal.load(samples / "calibration-cone.json")
    given = {"detector": (stored.detector.columns, stored.detector.rows), "rig": samples / "rig-cone.toml"}
    for share, count in ((1.0, 0), (0.7, 1), (np.float64(0.7), 1)):
        distances = {"source_to_detector": stored.source_to_detector, "source_to_axis": share * stored.source_to_axis}
        found = sinocal.solve(samples / "centres-cone.csv", **given, **distances)
        assert sum("from the axis, not the stated" in warning for warning in found.warnings) == count
