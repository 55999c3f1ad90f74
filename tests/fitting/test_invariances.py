"""What must not change the solution, and what must change it in one known way."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sinocal
from sinocal.model import Rig
from trials.centres import centres_of
from trials.scenes import cross_scene, fan_scene, rig_of
from trials.scoring import angle_errors

SEEDS, METHODS = st.integers(0, 10_000), st.sampled_from(["moments", "refined"])
few = settings(max_examples=12)


def parallel_case(seed, method):
    scene = cross_scene(seed, views=40, order="random")
    centres = centres_of(scene, seed, noise=0.05)[1]

    def solve(changed=centres, **options):
        return sinocal.solve(changed, detector=scene.detector.columns, method=method, **options)

    return centres, solve, solve()


def assert_same_angles(first, second):
    assert np.array_equal(np.isnan(first), np.isnan(second))
    assert np.abs(angle_errors(first[np.isfinite(first)], second[np.isfinite(first)])).max() < 1e-3


@few
@given(SEEDS, METHODS, st.permutations(range(40)))
def test_permuting_the_views(seed, method, order):
    centres, solve, plain = parallel_case(seed, method)
    permuted = solve(replace(centres, view=np.array(order)[centres.view]))
    assert_same_angles(permuted.angle_deg[order], plain.angle_deg)
    assert permuted.shift_px[order] == pytest.approx(plain.shift_px, abs=2e-3, nan_ok=True)


@few
@given(SEEDS, METHODS)
def test_mirroring_the_detector(seed, method):
    centres, solve, plain = parallel_case(seed, method)
    mirrored = solve(replace(centres, column=plain.detector.columns - 1 - centres.column))
    assert_same_angles(mirrored.angle_deg, plain.angle_deg)
    assert -mirrored.shift_px == pytest.approx(plain.shift_px, abs=2e-3, nan_ok=True)


@few
@given(SEEDS, METHODS, st.floats(-30, 30))
def test_adding_a_shift(seed, method, shift):
    centres, solve, plain = parallel_case(seed, method)
    moved = solve(replace(centres, column=centres.column + shift))
    assert_same_angles(moved.angle_deg, plain.angle_deg)
    assert moved.rotation_centre_px == pytest.approx(plain.rotation_centre_px + shift, abs=1e-3)


@few
@given(SEEDS, METHODS, st.floats(1e-4, 1e3))
def test_changing_the_unit(seed, method, pixel):
    _, solve, plain = parallel_case(seed, method)
    assert solve(pixel_size=pixel).markers.position == pytest.approx(pixel * plain.markers.position)
    scene = fan_scene(seed, views=20)
    centres = centres_of(scene, seed, noise=0.05)[1]
    scaled_rig = Rig(
        "fan", "bars", "mm", pixel, scene.distance * pixel, tuple(tuple(pixel * np.array(bar)) for bar in scene.bars)
    )
    in_pixels, in_mm = (
        sinocal.solve(centres, detector=scene.detector.columns, rig=rig, method=method)
        for rig in (rig_of(scene), scaled_rig)
    )
    assert in_mm.source / pixel == pytest.approx(in_pixels.source, abs=1e-3, nan_ok=True)
    assert in_mm.shift_px == pytest.approx(in_pixels.shift_px, abs=1e-3, nan_ok=True)
