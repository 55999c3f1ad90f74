"""The order of the hypotheses that start from the images."""

import numpy as np
import pytest

import sinocal
from sinocal.model import Freedom, Images, Options, Rig
from sinocal.selection.fitter import Fitter
from sinocal.selection.fresh import fresh_hypotheses

STEADY = Freedom.ON_A_LINE & ~Freedom.SHIFT
TRUSTED = Freedom.USUAL & ~Freedom.ANGLE


def fresh(given, **options):
    return list(fresh_hypotheses(given, Options(**options), lambda fixed_pattern: None))


def ways(hypotheses):
    return list(dict.fromkeys(hypothesis.way_to_read for hypothesis in hypotheses))


@pytest.mark.parametrize(
    ("dimensions", "options", "layouts"),
    [
        (1, {}, ["cross", "free"]),
        (1, {"rig": Rig(layout="cross")}, ["cross"]),
        (1, {"rig": Rig(layout="free")}, ["free"]),
        (1, {"rig": Rig("fan", "bars")}, ["bars"]),
        (2, {}, ["free"]),
        (2, {"free": STEADY}, ["column", "free"]),
        (2, {"rig": Rig("cone", "measured", markers=((0, 0, 0), (9, 0, 0), (0, 9, 0), (0, 0, 9)))}, ["measured"]),
    ],
)
def test_the_layouts_that_a_table_may_have(turntable, dimensions, options, layouts):
    assert [hypothesis.layout for hypothesis in fresh(turntable(dimensions).centres(), **options)] == layouts


def test_trusted_angles_are_first_checked_and_then_held(turntable):
    found = fresh(turntable().centres(), free=TRUSTED, angles_deg=6.0 * np.arange(60))
    assert [(h.layout, Freedom.ANGLE in h.free) for h in found] == [("cross", True), ("free", True), ("free", False)]


def test_on_a_steady_stage_only_a_column_can_be_the_result_at_once(turntable):
    assert [(h.free.steady, h.admissible) for h in fresh(turntable(2).centres(), free=STEADY)] == [
        (True, True),
        (False, False),
    ]


@pytest.mark.parametrize(("perspective", "cone"), [(None, False), (False, False), (True, True)])
def test_the_beam_is_parallel_unless_it_is_known_to_be_a_cone(turntable, perspective, cone):
    assert {hypothesis.cone for hypothesis in fresh(turntable().centres(), perspective=perspective)} == {cone}


@pytest.mark.parametrize(("step", "stored"), [(1, [False]), (-1, [False]), (7, [False, True])])
def test_angles_out_of_order_may_be_wrong_in_their_order(turntable, step, stored):
    angles = 6.0 * (step * np.arange(1, 61) % 61)
    assert [hypothesis.stored_order for hypothesis in fresh(turntable(2).centres(), angles_deg=angles)] == stored


def test_a_sinogram_is_read_plainly_before_it_is_binned_or_loses_its_pattern(cross):
    found = fresh(sinocal.read(cross.scan))
    assert ways(found) == [
        (images, less) for less in (False, True) for images in (Images.SINOGRAM, Images.BINNED_SINOGRAM)
    ]
    assert [hypothesis.layout for hypothesis in found[:4]] == ["cross", "free"] * 2
    assert found[0].sample == found[1].sample < 120 <= found[2].sample
    assert len(set(found)) == len(found)


def test_the_closed_form_takes_all_views_and_never_bins(cross):
    assert {(h.images, h.sample) for h in fresh(sinocal.read(cross.scan), method="moments")} == {(Images.SINOGRAM, 0)}


def test_a_stack_of_balls_is_first_searched_for_balls(balls):
    fitter = Fitter(sinocal.read(balls.scan), balls.truth.detector, Options())
    found = fresh_hypotheses(fitter.given, fitter.options, fitter.first_look)
    assert ways(found)[:2] == [(Images.BALLS, False), (Images.WHITENED_BALLS, False)]
