"""Frames of more than a million pixels, where chance gives stronger spots and small balls are slow to seek."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import sinocal
from sinocal.detection.fixed_pattern import without_fixed_pattern
from sinocal.detection.survey import survey
from sinocal.detection.textured import learn_template, small_radius
from sinocal.model import Detector, Exposure, Images, Options, Scan
from sinocal.selection.fitter import Fitter
from sinocal.selection.fresh import fresh_hypotheses
from trials.large import write_section
from trials.unmarked.judging import judged


@pytest.fixture(scope="module")
def section(tmp_path_factory):
    return write_section(tmp_path_factory.mktemp("large") / "section.tif", 11, views=15, side=1200, bead_px=32)


def test_noise_passes_for_no_beads_at_a_low_dose(section):
    assert [kind.radius for kind in survey(sinocal.read(section.path)).kinds] == pytest.approx([16], rel=0.1)


def test_a_frozen_section(section):
    found = sinocal.calibrate(section.path)
    result = judged(SimpleNamespace(matrices=section.matrices, counts=section), found)
    assert (result.share, len(found.markers)) == (1, 20)
    assert result.blur_px < 0.25
    assert result.honest


def test_noise_alone_has_no_balls():
    # Behind an object there are fewer photons, so its noise is far above the usual.
    beam = np.where(np.abs(np.arange(2048) - 1024) < 500, 2000, 8000)
    counts = np.random.default_rng(0).poisson(beam, (5, 600, 2048)).astype(np.uint16)
    assert survey(sinocal.read(counts, values="intensity")).kinds == ()


def test_small_balls_are_sought_last(tmp_path):
    scan = sinocal.read(write_section(tmp_path / "a.tif", 12, views=5, side=1100, bead_px=8, electrons=600).path)
    fitter = Fitter(scan, Detector(scan.columns, scan.rows), Options())
    ways = [h.images for h in fresh_hypotheses(scan, fitter.options, lambda less: fitter.first_look(False))]
    assert ways.index(Images.SMALL_BALLS) > max(map(ways.index, (Images.BALLS, Images.WHITENED_BALLS)))
    seen = fitter.first_look(False)
    small = learn_template(seen.frames, seen.exposure, small=True)
    assert small.radius * small.whitener.factor == pytest.approx(4, rel=0.15)


def test_which_balls_count_as_small():
    assert [small_radius(side**2) for side in (256, 1024, 1100, 2048, 4096)] == [0, 0, 8, 8, 16]


def test_dead_pixels_are_found_in_every_strip():
    counts = np.random.default_rng(1).poisson(8, (12, 900, 800)).astype(np.uint8)
    dead = np.zeros(counts.shape[1:], dtype=bool)
    dead[:, 300] = dead[325:331, 40:46] = dead[[5, 326, 327, 899], [7, 600, 700, 799]] = True
    assert np.array_equal(sinocal.read(counts * ~dead, values="intensity").exposure.dead, dead)


def test_a_fixed_pattern_leaves_no_seam_between_strips():
    random = np.random.default_rng(2)
    clean = random.normal(0, 0.01, (9, 700, 1000)).astype(np.float32)
    pattern = random.normal(0, 0.05, clean.shape[1:]).astype(np.float32) + np.linspace(0, 1, 700)[:, None]
    left = without_fixed_pattern(Scan.of(clean + pattern)).view(0) - clean[0]
    assert left.std() < 0.006
    assert np.abs(np.diff(left.mean(axis=1))).max() < 0.002


def test_an_exposure_that_has_binned_a_frame_can_still_be_pickled():
    frame, exposure = np.full((8, 8), 50, np.uint16), Exposure(np.full((8, 8), 100, np.float32))
    assert exposure.coarse(frame, 2) == pytest.approx(np.log(2))
    assert pickle.loads(pickle.dumps(exposure)).coarse(frame, 4) == pytest.approx(np.log(2))
