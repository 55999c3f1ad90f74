"""Rig files that list their markers: any frame, any order, and shadows without names."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import sinocal

SIZE, PIXEL, FAR, NEAR = (400, 300), 0.8, 1000.0, 600.0
TURNS = np.linspace(0, 11, 18)
HELIX = np.column_stack([55 * np.cos(TURNS), 55 * np.sin(TURNS), np.linspace(-45, 45, 18)])
CLOUD = np.random.default_rng(0).uniform(-45, 45, (9, 3))
PLATE = np.random.default_rng(1).uniform(-55, 55, (12, 3)) * [1, 0, 1]
GRID = np.array([(x, 0, z) for x in np.arange(-50, 51, 25) for z in np.arange(-37.5, 40, 25)])


def rig_file(folder, points, seed=0):
    listed = Rotation.random(random_state=seed).apply(points) + np.array([300, -20, 7])
    tables = "".join(f"[[marker]]\nposition = {position}\n" for position in listed.tolist())
    (folder / "rig.toml").write_text(f'geometry = "cone"\nunit = "mm"\npixel_size = {PIXEL}\n{tables}')
    return folder / "rig.toml"


def shadows(points, turns, mirrored=False, tremble=0.0):
    """(views, points, 2), worked out without sinocal."""
    random = np.random.default_rng(2)
    source = np.array([3, NEAR, -4]) + tremble * random.normal(size=(len(turns), 1, 3))
    moved = np.array([turn.apply(points) for turn in turns]) + np.random.default_rng(3).normal(size=(len(turns), 1, 3))
    hit = source + (moved - source) * (source[..., 1:2] + FAR - NEAR) / (source - moved)[..., 1:2]
    return hit[..., ::2] * [-1 if mirrored else 1, 1] / PIXEL + (np.array(SIZE) - 1) / 2


def table(place, named=False):
    view, marker = np.indices(place.shape[:2]).reshape(2, -1)
    column, row = (place + np.random.default_rng(4).normal(0, 0.04, place.shape)).reshape(-1, 2).T
    centres = sinocal.Centres(len(place), view, column, row, marker if named else None)
    return centres.select((abs(column - 200) < 197) & (abs(row - 150) < 147))


def circle(count=24):
    return Rotation.from_euler("z", np.linspace(0, 345, count)[:, None], degrees=True)


def sweeps(shuffled):
    angles = [(a, 0) for a in np.linspace(-35, 35, 11)] + [(0, b) for b in np.linspace(-30, 30, 10)]
    order = np.random.default_rng(5).permutation(21) if shuffled else np.arange(21)
    return Rotation.from_euler("zx", np.array(angles)[order], degrees=True)


def assert_right(found, points, turns, **how):
    """Other points, seen in all views, are where the rig's own scale puts them."""
    others = np.random.default_rng(6).uniform(-35, 35, (20, 3))
    matrices, seen = sinocal.export(found, to="matrices").reshape(-1, 3, 4), shadows(others, turns, **how)
    planes = (matrices[:, None, :2] - seen[..., None] * matrices[:, None, 2:]).swapaxes(0, 1).reshape(20, -1, 4)
    placed = np.array([np.linalg.lstsq(plane[:, :3], -plane[:, 3])[0] for plane in planes])
    assert found.ok.all()
    assert np.abs(np.dstack(found.project(placed)) - seen).mean() < 0.12
    assert np.linalg.norm(placed - placed[0], axis=1) == pytest.approx(
        np.linalg.norm(others - others[0], axis=1), abs=0.2
    )
    assert found.source_to_detector == pytest.approx(FAR, abs=max(4 * found.source_to_detector_std, 1))
    assert len(found.markers) == len(points)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("points", "named"), [(HELIX, False), (CLOUD, False), (CLOUD, True)])
def test_a_rig_gives_the_true_scale(points, named, mirrored, tmp_path):
    centres = table(shadows(points, circle(), mirrored), named)
    found = sinocal.solve(centres, detector=SIZE, rig=rig_file(tmp_path, points))
    assert_right(found, points, circle(), mirrored=mirrored)
    assert found.source_to_axis == pytest.approx(NEAR, rel=0.01)


@pytest.mark.parametrize(("points", "shuffled"), [(PLATE, True), (GRID, False), (GRID, True), (CLOUD, True)])
def test_sweeps_in_two_directions(points, shuffled, tmp_path):
    centres = table(shadows(points, sweeps(shuffled)))
    found = sinocal.solve(centres, detector=SIZE, rig=rig_file(tmp_path, points, 1), fit="pose")
    assert_right(found, points, sweeps(shuffled))


def test_a_source_that_trembles(tmp_path):
    centres, rig = table(shadows(HELIX, circle(), tremble=8)), rig_file(tmp_path, HELIX)
    assert "--fit projection" in " ".join(sinocal.solve(centres, detector=SIZE, rig=rig, fit="pose").warnings)
    found = sinocal.solve(centres, detector=SIZE, rig=rig, fit="projection", out=tmp_path, no_report=True)
    stored = replace(sinocal.load(tmp_path), source_to_detector_std=2)
    assert_right(stored, HELIX, circle(), tremble=8)
    assert not found.warnings


def test_the_wrong_rig_is_refused(tmp_path):
    with pytest.raises(sinocal.CalibrationError, match="rig file"):
        sinocal.solve(table(shadows(HELIX, circle())), detector=SIZE, rig=rig_file(tmp_path, CLOUD))
    with pytest.raises(sinocal.InputError, match="not in one plane"):
        sinocal.solve(table(shadows(PLATE, circle())), detector=SIZE, rig=rig_file(tmp_path, PLATE), fit="projection")


def test_a_large_rig_that_fits_a_few_shadows_by_chance_is_named_as_the_fault(tmp_path):
    rig = rig_file(tmp_path, np.random.default_rng(5).uniform(-45, 45, (20, 3)))
    with pytest.raises(sinocal.CalibrationError, match="do not fit the rig file"):
        sinocal.solve(table(shadows(CLOUD[:8], circle())), detector=SIZE, rig=rig)
