"""Each way of using the object, on Gaussian blobs under a known beam."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams.beam import Pose
from sinocal.markerless.conditions import Conditions
from sinocal.markerless.drift import pair_drifting_rays
from sinocal.markerless.flow import other_motion
from sinocal.markerless.frames import Frames, read_frames
from sinocal.markerless.matching import match_projections
from sinocal.markerless.mirror import dimmed_side, mirror_lines, other_arc
from sinocal.markerless.moves import Move, centre_of, moved, slant_of, steady_beam, step_between, step_of
from sinocal.markerless.opposite import pair_rays
from sinocal.markerless.sheet import follow_sheet
from sinocal.markerless.start import lies_on_its_side
from sinocal.markerless.turning import stalls
from sinocal.markerless.volume import Lattice, Volume, Window
from sinocal.model import Cause, Freedom, NoFitError, Scan
from sinocal.model.hypothesis import ARC, CLIMB, JITTER, PITCH

TURN = np.linspace(0, 2 * np.pi, 72, endpoint=False)
STEADY_CONE = Freedom.CENTRE | Freedom.TILT | Freedom.PERSPECTIVE
CONE = replace(steady_beam(TURN, 5.3, 0.02, 1 / 250), rise=0.02)


def seen(beam, extent=(22, 22, 25), count=60):
    """Frames of 48 × 96 pixels."""
    random, u, w = np.random.default_rng(0), np.arange(96) - 47.5, np.arange(48) - 23.5
    beam = replace(beam, points=random.uniform(-1, 1, (count, 3)) * extent)
    place, size = beam.project(), 2 * beam.stretch()[..., None]
    across, along = (np.exp(-(((x - place[..., [k]]) / size) ** 2) / 2) for k, x in enumerate((u, w)))
    values = along.swapaxes(1, 2) @ across + random.normal(0, 0.01, (len(place), 48, 96))
    return Frames(values.astype(np.float32), u, w, 0).levelled()


def departure(found, effect):
    return max((one for one in found.departures if one.effect == effect), key=lambda one: one.odds)


def test_the_search_finds_the_centre_and_the_source_s_side():
    start = mirror_lines(seen(CONE), TURN, True, None)[0]
    assert centre_of(start) == pytest.approx(5.3, abs=0.5) and start.perspective == pytest.approx(1 / 250, rel=0.4)


def test_opposite_rays_give_the_centre_the_tilt_the_distance_and_the_source_s_plane():
    found = pair_rays(seen(CONE), TURN, None, STEADY_CONE, None, False)
    assert centre_of(found.beam) == pytest.approx(5.3, abs=0.03) and found.beam.tilt == pytest.approx(0.02, abs=0.002)
    assert found.beam.perspective == pytest.approx(1 / 250, rel=0.05)
    assert found.beam.rise / found.beam.perspective == pytest.approx(5, abs=0.5)
    assert max(one.odds for one in found.departures) < 7


def binned_eightfold(beam):
    """The frames as those of a large detector, and the beam in its pixels."""
    frames, pose = seen(beam), beam.pose.copy()
    pose[:, Pose.BOTH_SHIFTS] *= 8
    large = replace(frames, u=8 * frames.u, w=8 * frames.w)
    assert large.large and not frames.large
    return large, replace(beam, pose=pose, perspective=beam.perspective / 8)


def test_a_large_detector_s_pairs_are_exact_to_a_small_share_of_their_rows():
    frames, beam = binned_eightfold(CONE)
    found = pair_rays(frames, TURN, None, STEADY_CONE, None, False)
    assert found.blur(step_between(beam, found.beam)) < min(0.3, 2 * np.sqrt(found.errors.miss.mean()))


def test_opposite_rays_and_a_volume_follow_a_large_detector_s_drift():
    warm = np.exp(-TURN / 3) - np.exp(-TURN / 3).mean()
    frames, beam = binned_eightfold(moved(CONE, step_of(Move.ACROSS, warm) + step_of(Move.ALONG, -warm)))
    start = pair_drifting_rays(frames, TURN, STEADY_CONE, beam.perspective)
    steady = pair_rays(frames, TURN, None, STEADY_CONE, beam.perspective, True)
    found = match_projections(frames, start.beam, STEADY_CONE | Freedom.SHIFT, beam.perspective, glance=True)
    held, paired, matched = (one.blur(step_between(beam, one.beam)) for one in (steady, start, found))
    assert paired < held / 2 and matched < min(0.5, 2 * np.sqrt(found.errors.miss.mean()))


def test_projections_are_the_same_in_batches_of_views(monkeypatch):
    frames, random = seen(CONE), np.random.default_rng(0)
    lattice = Lattice.around(frames, CONE, 10, None)
    whole = Volume.of(lattice, Window(frames, lattice.cell, 2 * np.pi), CONE, 0.0)
    values = random.standard_normal((len(whole.scale), 3), np.float32)
    forward, back = whole.forward(values), whole.back(whole.forward(values))
    monkeypatch.setattr("sinocal.markerless.volume._AT_ONCE", 20_000)
    assert np.abs(whole.forward(values) - forward).max() < 1e-4 * np.abs(forward).max()
    assert np.abs(whole.back(forward) - back).max() < 1e-4 * np.abs(back).max()


def test_views_between_the_key_views_keep_to_them_unless_they_stand_out():
    frames, jump = seen(CONE), 1.5 * (np.arange(len(TURN)) == 31)
    keys, others = np.arange(0, len(TURN), 2), np.arange(1, len(TURN), 2)
    found = match_projections(frames.select(keys), CONE.with_pose(CONE.pose[keys]), STEADY_CONE | Freedom.SHIFT, None)
    jumped = seen(moved(CONE, step_of(Move.ACROSS, jump))).select(others)
    step = found.follow(jumped, CONE.with_pose(CONE.pose[others]), TURN[others])[0]
    assert step[:, Move.ACROSS] == pytest.approx(jump[others], abs=0.15) and step[:, Move.ALONG].std() < 0.03


def test_opposite_rays_measure_a_slant_when_it_is_free():
    slanted = moved(CONE, step_of(Move.SLANT, np.full(len(TURN), 0.05)))
    found = pair_rays(seen(slanted), TURN, None, STEADY_CONE | Freedom.SLANT, None, False)
    assert slant_of(found.beam) == pytest.approx(0.05, abs=0.015)


def test_opposite_rays_show_jitter_and_a_short_arc():
    jitter = np.random.default_rng(0).normal(0, 0.5, len(TURN))
    found = pair_rays(seen(moved(CONE, step_of(Move.ACROSS, jitter))), TURN, None, STEADY_CONE, 1 / 250, False)
    assert departure(found, JITTER).size == pytest.approx(0.5, rel=0.4) and departure(found, JITTER).odds > 7
    found = pair_rays(seen(moved(CONE, step_of(Move.TURN, -0.01 * TURN))), TURN, None, STEADY_CONE, 1 / 250, False)
    assert departure(found, ARC).size == pytest.approx(-0.01 * np.pi, rel=0.4)


def test_half_a_turn_that_is_told_as_a_whole_one_has_no_opposite_rays():
    with pytest.raises(NoFitError) as failed:
        pair_rays(seen(steady_beam(TURN / 2)), TURN, None, STEADY_CONE, None, False)
    assert failed.value.failure.cause in (Cause.NO_MIRROR, Cause.NO_DETAIL)


def test_mirror_images_show_the_true_arc():
    frames = seen(steady_beam(TURN, 3.0))
    assert other_arc(frames, TURN, True) is None
    assert other_arc(frames, TURN / 2, True).size == pytest.approx(np.pi, rel=0.03)


@pytest.mark.parametrize("arc", [2, np.pi, 2 * np.pi])
def test_the_moments_change_with_the_angle_is_right_up_to_the_arc_s_ends(arc):
    angle, order = np.linspace(0, arc, 60, endpoint=False)[:, None, None], np.arange(12)
    change = Conditions(angle.ravel()).by_angle(np.cos(order * angle + 1))
    assert np.abs(change + order * np.sin(order * angle + 1))[..., :10].max() < 0.5


def test_a_gain_across_the_detector_is_measured():
    frames = seen(steady_beam(TURN, 3.0))
    dimmed = replace(frames, values=frames.values * np.exp(0.015 * frames.u, dtype=np.float32))
    assert dimmed_side(frames, TURN) is None and dimmed_side(dimmed, TURN).size == pytest.approx(0.015, rel=0.1)


def test_the_flow_tells_a_helix_from_laminography():
    level = steady_beam(TURN)
    helix = other_motion(seen(moved(level, step_of(Move.ALONG, 5 * TURN - 15)), (22, 22, 45), 120), TURN)
    plate = other_motion(seen(replace(level, pitch=0.5), (30, 30, 2)), TURN)
    assert other_motion(seen(level), TURN) is None
    assert helix.effect == CLIMB and abs(helix.size) == pytest.approx(31, rel=0.15)
    assert plate.effect == PITCH and abs(plate.size) == pytest.approx(0.5, rel=0.2)


def test_a_sheet_s_stretch_gives_the_tilt_and_the_centre():
    angle = np.radians(np.linspace(-60, 60, 41))
    found = follow_sheet(seen(steady_beam(angle, -9.0, 0.06), (120, 1, 35), 400), angle, True)
    assert centre_of(found.beam) == pytest.approx(-9, abs=0.5) and found.beam.tilt == pytest.approx(0.06, abs=0.003)
    with pytest.raises(NoFitError):
        follow_sheet(seen(steady_beam(angle), (60, 60, 25), 300), angle, True)


def test_matching_finds_jitter_and_drift_in_a_cone():
    random = np.random.default_rng(0)
    step = step_of(Move.ACROSS, random.normal(0, 1, len(TURN))) + step_of(Move.ALONG, 0.3 * (TURN - np.pi))
    found = match_projections(seen(moved(CONE, step)), CONE, Freedom.USUAL | Freedom.PERSPECTIVE, 1 / 250)
    blur = found.blur(step_between(found.beam, moved(CONE, step)))
    assert blur < min(0.15, 2 * np.sqrt(found.errors.miss.mean())) and found.blur(step) > 1


def test_the_window_s_transforms_have_their_adjoints_and_ignore_ramps():
    frames, random = seen(CONE), np.random.default_rng(0)
    window = Window(frames, (4.0, 4.0), np.pi)
    images = random.normal(size=(5, window.rows.coarse.shape[1], window.columns.coarse.shape[1], 3))
    given = random.normal(size=window.of_projections(images).shape)
    assert np.sum(window.of_projections(images) * given) == pytest.approx(np.sum(images * window.to_projections(given)))
    values, given = frames.values[:5], given[..., :1]
    assert np.sum(window.of_frames(values) * given) == pytest.approx(np.sum(values * window.to_frames(given)), rel=1e-4)
    assert np.abs(window.of_frames((1 + frames.u + frames.w[:, None])[None])).max() < 0.01


@pytest.mark.parametrize(("extent", "rows"), [(22, [20, 21, 22, 23]), (70, [21])], ids=["whole", "truncated"])
def test_bad_rows_are_taken_out_and_layers_are_not(extent, rows):
    frames = seen(steady_beam(TURN), (extent, extent, 25), 3 * extent)
    layer = np.exp(-((frames.w[:, None] - 10 - 0.005 * frames.u) ** 2) / 2) * (np.abs(frames.u) < 1.5 * extent)
    layered, offsets = replace(frames, values=frames.values + layer), np.isin(np.arange(48), rows)[:, None]
    cleaned, mended = layered.cleaned(), replace(layered, values=layered.values + offsets).cleaned()
    assert frames.fits == (extent == 22) and np.abs(np.median(cleaned.stripes, axis=1)).max() < 0.01
    assert np.abs(mended.stripes - cleaned.stripes - offsets).max() < 0.1


def test_ramps_are_taken_out_and_an_axis_along_the_rows_is_seen():
    frames = seen(steady_beam(TURN))
    slopes = np.random.default_rng(0).normal(0, 0.1, (len(TURN), 1, 1)).astype(np.float32)
    levelled = replace(frames, values=frames.values + slopes * frames.u.astype(np.float32)).levelled()
    assert not frames.ramps and levelled.ramps and levelled.fits
    assert np.abs(levelled.values - frames.values).max() < 0.05
    lying = replace(frames, values=frames.values.swapaxes(1, 2), u=frames.w, w=frames.u)
    assert lies_on_its_side(lying) and not lies_on_its_side(frames)


def test_a_sweep_shorter_than_a_stall_has_none():
    angle = np.radians(np.linspace(0, 11, 14))
    values = np.sin(np.arange(40) / 5 + 8 * angle[:, None, None] + np.arange(16)[:, None] / 4)
    frames = read_frames(Scan.of(values), np.arange(14), 0, (16, 40))
    assert stalls(frames, angle, np.zeros((14, 2))) == []
