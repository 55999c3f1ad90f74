import numpy as np

from sinocal.detection.polarity import markers_are_peaks


def test_markers_are_peaks_in_attenuation_and_dips_in_counts(draw):
    attenuation = draw.rods(draw.column, 5.0, 0.6)
    assert markers_are_peaks(attenuation)
    assert not markers_are_peaks(5000 * np.exp(-attenuation))
    assert not markers_are_peaks(-attenuation)
