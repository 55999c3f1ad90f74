from dataclasses import replace

import numpy as np
import pytest

from sinocal.markerless.views import Views
from sinocal.markerless.whole_object import shadow_of


@pytest.fixture
def seen():
    """Views of 48 × 96 pixels of some small blobs, which fill a box of these half sides."""

    def views_under(beam, extent=(22, 22, 25), count=60):
        random, u, w = np.random.default_rng(0), np.arange(96) - 47.5, np.arange(48) - 23.5
        beam = replace(beam, points=random.uniform(-1, 1, (count, 3)) * extent)
        place, size = beam.project(), 2 * beam.stretch()[..., None]
        across, along = (np.exp(-(((x - place[..., [k]]) / size) ** 2) / 2) for k, x in enumerate((u, w)))
        values = (along.swapaxes(1, 2) @ across + random.normal(0, 0.01, (len(place), 48, 96))).astype(np.float32)
        views = Views(values, np.ones_like(values), u, w)
        return replace(views, shadow=shadow_of(views))

    return views_under
