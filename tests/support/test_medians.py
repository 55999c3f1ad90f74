import numpy as np
import pytest

from sinocal.support.arrays import known_median, median, sorted_quantile


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_the_quick_medians_and_quantiles_are_numpys(count):
    values = np.random.default_rng(count).normal(size=(3, count))
    assert [median(values), median(values[0])] == [np.median(values), np.median(values[0])]
    assert np.isnan(median(np.append(values, np.nan)))
    for share in (0, 0.4, 1):
        assert sorted_quantile(np.sort(values), share) == pytest.approx(np.quantile(values, share, axis=1))
    values[0], values[1, 1::3] = np.nan, np.nan
    assert known_median(values.T) == pytest.approx([np.nan, *np.nanmedian(values[1:], axis=1)], nan_ok=True)
