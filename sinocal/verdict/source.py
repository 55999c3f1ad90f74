"""Whether the source is a point, and how well its distance is known."""

from dataclasses import replace

import numpy as np

from sinocal.beams import richest
from sinocal.fitting.fit import Fit
from sinocal.fitting.richer import tried
from sinocal.model import Freedom, Options, Record
from sinocal.support.errors import CalibrationError
from sinocal.verdict.misfit import diagnose

# In standard deviations of the perspective.
_SHOWN, _FIXED = 6.0, 3.0
# How well a scanner knows its own distance, as a share.
_NOMINAL_STD = 0.02
_WEAK = 0.05


def shows_perspective(fit: Fit) -> bool:
    """Whether a point source explains more than chance, or a changing magnification, would."""
    if fit.beam.finds(Freedom.PERSPECTIVE):
        return abs(fit.beam.value(Freedom.PERSPECTIVE)) > _SHOWN * _std(fit)
    cone, evidence = richest(fit.beam), fit.evidence()
    plain, richer = tried(cone, evidence), tried(cone.freed(cone.free | Freedom.PERSPECTIVE), evidence)
    if plain.left - richer.left < _FIXED**2 * richer.variance:
        return False
    # To a column of balls, perspective is just a changing magnification, which a steady stage rules out.
    return (fit.beam.free.steady and richer.variance < 0.5 * plain.variance) or Freedom.PERSPECTIVE in diagnose(
        fit
    ).free


def _std(fit: Fit) -> float:
    return float(np.sqrt(fit.uncertainty().whole[fit.beam.COMMON.index(Freedom.PERSPECTIVE)]))


def lean_on_distance(fit: Fit, options: Options) -> list[str]:
    """Where the data leave the source's distance weak, fit with the nominal one as a prior, and give a note."""
    if not fit.beam.finds(Freedom.PERSPECTIVE):
        return []
    found, std = abs(fit.beam.value(Freedom.PERSPECTIVE)), _std(fit)
    nominal = options.source_to_detector and options.rig.pixel_size / options.source_to_detector
    if nominal and std > _NOMINAL_STD * nominal and abs(found - nominal) < 5 * std:
        fit.lean_on(fit.beam, replace(fit.prior, common=((Freedom.PERSPECTIVE, nominal, _NOMINAL_STD * nominal),)))
        return [
            f"The data fix the source's distance to {std / nominal:.0%} only, so the nominal one served as a prior."
        ]
    if found < _FIXED * std:
        raise CalibrationError(
            "The data do not fix the source's distance: they show no perspective. Use --beam parallel, or give "
            "--source-to-detector in the unit of --pixel-size."
        )
    return []


def distance_warnings(record: Record, options: Options) -> list[str]:
    """For a distance that is weak, or far from the nominal one."""
    found, std, nominal = record.source_to_detector, record.source_to_detector_std, options.source_to_detector
    if not found or std is None:
        return []
    if nominal and abs(found - nominal) > max(4 * std, 3 * _NOMINAL_STD * nominal):
        return [
            f"The source is {found:.4g} {record.unit} from the detector, not the stated {nominal:g}. The result "
            "follows the data; check --source-to-detector and --pixel-size."
        ]
    weak = f"The data fix the source's distance to {std / found:.0%} only. Give --source-to-detector."
    return [weak] * (std > _WEAK * found)
