"""Candidates that are no markers, and markers that moved."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams.parallel import Parallel
from sinocal.fitting.fit import Findings
from sinocal.fitting.markers import moved_marker, true_markers
from sinocal.model import Cause, NoFitError

VIEW, MARKER = np.indices((100, 8))
ALL, ONES = np.ones(100, dtype=bool), np.ones((100, 8))
BEAM = Parallel(np.zeros((100, 2)), np.column_stack([30.0 * np.arange(8), np.arange(8) ** 2]))
PERFECT = Findings(
    visible=ONES > 0,
    failing=ONES < 0,
    due=ONES > 0,
    present=ONES > 0,
    offset=0 * ONES[..., None],
    std=0.05 * ONES,
    clearance=2 * ONES,
    mass=ONES,
    mass_std=0.02 * ONES,
    radius=np.full(8, 4.0),
    offered=np.full(100, 8),
    strays=np.zeros(100, dtype=int),
    excess=1.0,
)
NOW_AND_THEN = (MARKER == 2) & (VIEW % 3 > 0)


@pytest.mark.parametrize(
    ("changes", "false"),
    [
        pytest.param({}, [], id="all are markers"),
        pytest.param({"present": ~NOW_AND_THEN}, [2], id="seldom seen"),
        pytest.param({"present": ~NOW_AND_THEN, "due": ~NOW_AND_THEN}, [], id="often outside the field"),
        pytest.param({"present": ~NOW_AND_THEN, "clearance": 2 - 1.5 * NOW_AND_THEN}, [], id="often hidden"),
        pytest.param({"present": (MARKER != 2) | (VIEW < 30)}, [], id="seen until it slips"),
        pytest.param({"mass": 1 + 0.7 * np.sin(VIEW) * (MARKER == 5)}, [5], id="its mass varies"),
        pytest.param({"mass": 1 + 0.7 * np.sin(VIEW)}, [], id="all masses vary alike"),
        pytest.param({"radius": np.array([28.0, *[4] * 7])}, [1], id="in another"),
    ],
)
def test_which_candidates_are_false(changes, false):
    assert np.flatnonzero(~true_markers(BEAM, replace(PERFECT, **changes), ALL)).tolist() == false


def test_a_layout_that_rests_on_false_markers_is_no_fit():
    with pytest.raises(NoFitError) as caught:
        true_markers(BEAM, replace(PERFECT, present=(MARKER > 2) | (VIEW % 3 == 0)), ALL)
    assert caught.value.failure.cause is Cause.NOT_RIGID
    assert "3 of the 8" in caught.value.failure.detail


@pytest.mark.parametrize(
    ("failing", "moved"),
    [
        pytest.param(VIEW < 0, None, id="none fails"),
        pytest.param((MARKER == 4) & (VIEW < 8), None, id="a few outliers"),
        pytest.param((MARKER == 4) & (VIEW >= 70), 4, id="one fails late"),
        pytest.param((MARKER == 0) & (VIEW >= 70), 0, id="the first fails late"),
        pytest.param(((MARKER == 4) & (VIEW >= 70)) | ((MARKER == 6) & (VIEW >= 50)), 6, id="the worse of two"),
        pytest.param((VIEW + MARKER) % 3 == 0, None, id="all fail alike"),
    ],
)
def test_which_marker_moved(failing, moved):
    assert moved_marker(replace(PERFECT, failing=failing), ALL) == moved


def test_overlaps_and_other_views_do_not_testify():
    failing = (MARKER == 4) & (VIEW >= 70)
    assert moved_marker(replace(PERFECT, failing=failing, clearance=2 - 1.5 * failing), ALL) is None
    assert moved_marker(replace(PERFECT, failing=failing), np.arange(100) < 70) is None
