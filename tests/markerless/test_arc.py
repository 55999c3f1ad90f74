"""The arc of a scan that came without angles."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.markerless.arc import customary_arc, full_turn
from sinocal.markerless.ends import gap_between_the_ends
from sinocal.markerless.mirror_search import mirror_search
from sinocal.markerless.moves import steady_beam, with_shifts
from sinocal.markerless.neighbours import are_in_order
from sinocal.markerless.stated import Arc, Stage, Stated

UNKNOWN = Stated(None, 0.0, None, None, Stage.STEADY, Arc.UNKNOWN, 89)
GUESS = np.linspace(0, full_turn(89), 90)


def turning(arc_deg, tilt=0.0, perspective=0.0):
    return steady_beam(np.radians(np.linspace(0, arc_deg, 90)), 3.0, tilt, perspective)


@pytest.mark.parametrize(("arc", "perspective"), [(356, 0), (-360, 0.004), (225, -0.004), (178, 0), (712, 0)])
def test_the_mirror_search_needs_no_arc_to_start_from(seen, arc, perspective):
    match = mirror_search(seen(turning(arc, 0, perspective)), GUESS, UNKNOWN)
    assert match.is_significant and match.centre == pytest.approx(3, abs=0.6)
    assert np.degrees(match.stretch * GUESS[-1]) == pytest.approx(abs(arc), rel=0.03)


def test_a_short_arc_has_no_match(seen):
    assert not mirror_search(seen(turning(120)), GUESS, UNKNOWN).is_significant


@pytest.mark.parametrize("arc", [174, 178, 180, 182])
@pytest.mark.parametrize("tilt", [0, 0.03])
def test_the_gap_between_the_ends(seen, arc, tilt):
    gap, std = gap_between_the_ends(seen(turning(arc, tilt)), np.radians(np.linspace(0, arc, 90)), 3.4)
    assert np.degrees(gap) == pytest.approx(180 - arc, abs=0.9, rel=0.4)
    assert abs(np.degrees(gap) - (180 - arc)) < 0.5 + 2 * np.degrees(std) < 5


@pytest.mark.parametrize(
    ("arc", "std", "customary"),
    [(357.2, 0.3, 357), (359.9, 0.3, 360), (178.4, 0.1, 178.5), (358.5, 1.0, None), (358.5, 0.1, None), (240, 1, None)],
)
def test_a_customary_arc_must_agree_and_lead(arc, std, customary):
    found = customary_arc(*np.radians([arc, std]), 119, least_odds=1)
    assert found == (customary and pytest.approx(np.radians(customary)))


def test_shuffled_views_are_told_from_noisy_and_from_jittering_ones(seen):
    random, views = np.random.default_rng(0), seen(turning(356))
    noisy = replace(views, values=views.values + random.normal(0, 1, views.values.shape).astype(np.float32))
    assert are_in_order(noisy, GUESS)
    assert are_in_order(seen(with_shifts(turning(356), random.normal(0, 4, (90, 2)))), GUESS)
    assert not are_in_order(views.select(random.permutation(90)), GUESS)
