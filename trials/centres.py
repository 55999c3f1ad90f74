"""Centres straight from the forward model, without images."""

from dataclasses import replace

import numpy as np

from sinocal import Centres
from sinocal.api.calibration import Calibration
from sinocal.phantom.truth import draw_truth


def centres_of(scene, seed=0, noise=0.0, labels=("group",), missing=0.0, truth=None):
    """The scene's truth, and its centres in random order with the given labels."""
    random = np.random.default_rng(seed)
    truth = truth or Calibration(**vars(draw_truth(scene, random)))
    column, row = truth.project()
    view, marker = np.nonzero(random.random(column.shape) >= missing)
    centres = Centres(
        truth.views,
        view,
        column[view, marker] + random.normal(0, noise, len(view)),
        None if row is None else row[view, marker] + random.normal(0, noise, len(view)),
    )
    known = {"marker": marker, "group": truth.markers.group[marker], "radius_px": truth.markers.radius[marker]}
    return truth, replace(centres, **{name: known[name] for name in labels}).select(random.permutation(len(view)))
