"""The one false-alarm level, against tables and sums done by hand."""

import pytest

from sinocal.support.chance import DECISIVE, DECISIVE_CHI2, FALSE_ALARMS, significant_stds, too_many, variance_exceeds


def test_the_level_as_a_chance_a_score_and_a_chi_squared():
    assert pytest.approx((0.001, 6.9078, 13.8155), rel=1e-4) == (FALSE_ALARMS, DECISIVE, DECISIVE_CHI2)


@pytest.mark.parametrize(("tests", "stds"), [(0, 3.2905), (1, 3.2905), (10, 3.8906), (1000, 4.8916)])
def test_more_tests_need_more_standard_deviations(tests, stds):
    assert significant_stds(tests) == pytest.approx(stds, abs=1e-4)


def test_ten_heads_in_a_row_are_beyond_chance_and_nine_are_not():
    # The chances are 1/1024, 1/512, 11/1024 and 1.
    assert too_many([10, 9, 9, 0], [10, 9, 10, 10], 0.5).tolist() == [True, False, False, False]


def test_two_coins_need_one_head_more():
    assert too_many([10, 11], [10, 11], 0.5, tests=2).tolist() == [False, True]


def test_one_event_is_too_many_only_if_it_is_rare():
    assert too_many(1, 5, [0, 1e-4, 1e-3, 1, 2]).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(("freedoms", "critical"), [((2, 2), 999), ((5, 10), 10.48), ((10, 5), 26.92)])
def test_fishers_critical_values(freedoms, critical):
    assert variance_exceeds(1.01 * critical, *freedoms)
    assert not variance_exceeds(0.99 * critical, *freedoms)
