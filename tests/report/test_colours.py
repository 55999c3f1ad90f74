"""Each marker has one colour, which no other has."""

import numpy as np
from matplotlib.colors import to_hex, to_rgb
from scipy.spatial.distance import pdist
from skimage.color import rgb2lab

from sinocal.report.markers import markers_figure
from sinocal.report.plots import layout_figure, residual_figure
from sinocal.report.style import colour


def test_colours_do_not_repeat_and_the_first_are_far_apart():
    colours = [colour(marker) for marker in range(1000)]
    assert len(set(colours)) == 1000
    assert pdist(rgb2lab(np.array([to_rgb(name) for name in colours[:30]]))).min() > 20


def test_the_markers_of_a_cross_keep_their_colours_in_every_picture(cross_result):
    found, expected = cross_result, [colour(marker) for marker in range(len(cross_result.markers))]
    for axes in markers_figure(None, found.centres, found, None).axes:
        assert [line.get_color() for line in axes.lines if line.get_label().startswith("marker")] == expected
    assert list(map(to_hex, layout_figure(found).axes[0].collections[0].get_facecolor())) == list(map(to_hex, expected))
    assert [line.get_color() for line in residual_figure(found).axes[0].lines[1:-1]] == expected
