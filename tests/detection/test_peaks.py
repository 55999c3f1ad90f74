import numpy as np

from sinocal.detection.peaks import peaks, strongest


def test_peaks_come_highest_first_and_not_from_the_edge():
    image = np.zeros((7, 9))
    image[2, 2], image[2, 3], image[4, 6], image[0, 7], image[5, 1] = 3, 2, 5, 9, 0.5
    assert np.transpose(peaks(image, 1, 10)).tolist() == [[4, 6], [2, 2]]


def test_a_candidate_yields_to_a_better_one_nearby_in_its_own_view():
    centre, merit = np.array([[10.0], [14], [30], [10]]), np.array([2.0, 3, 1, 1])
    assert strongest(centre, np.array([5.0, 1, 5, 5]), merit, np.array([0, 0, 0, 1])).tolist() == [0, 1, 1, 1]
