"""Konik and Desbat's Tables 1 and 2, computed again beside the published figures. Lengths are in cm."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sinocal.api.calibration import Calibration
from sinocal.api.find import solve
from sinocal.beams.line_fan import project_fan
from sinocal.beams.parallel import project_parallel
from sinocal.model import Centres, Rig
from sinocal.moments.fan import fan_estimate
from sinocal.moments.parallel import paper_angles, pooled_angles
from sinocal.support.arrays import Floats, wrapped
from sinocal.support.errors import CalibrationError

NOISE_CM = (0.0, 0.001, 0.005, 0.01, 0.02)
_REALISATIONS = 100
_SOLVED_REALISATIONS = 12
_PIXEL_CM, _COLUMNS = 0.01, 1600
_PAIRS = 101
_JITTER_CM = 0.05

_CROSS = np.array([(-2.4, 0), (0.4, 0), (2.3, 0), (-0.1, -2.5), (-0.1, 0.5), (-0.1, 2)])
_DISTANCE = 10.0
_OFFSETS = (np.array([-1.2, -0.4, 0.4, 1.2]), np.array([-0.8, -0.4, 0.4, 0.8]))
_DEPTH, _PLACE = np.array([1.5, 0.5]), np.array([0.0, 3.2])

_HEADINGS = ("σ (cm)", "Published", "Paper's estimator", "  Pooled", "Published / pooled", " `solve`", "Views ok")
_PUBLISHED = {
    "ErrS": (5.84e-17, 3.26e-4, 1.61e-3, 3.22e-3, 6.51e-3),
    "ErrA1": (3.71e-16, 2.21e-3, 1.13e-2, 2.45e-2, 6.10e-2),
    "ErrA2": (3.97e-16, 2.21e-3, 1.28e-2, 3.54e-2, 8.20e-2),
    "ErrLambda": (2.10e-14, 2.32e-2, 1.01e-1, 2.20e-1, 5.19e-1),
    "ErrY": (3.62e-15, 3.40e-3, 1.52e-2, 3.13e-2, 7.45e-2),
    "ErrP": (1.17e-15, 1.26e-3, 5.86e-3, 1.15e-2, 2.63e-2),
    "ErrC": (3.39e-15, 4.58e-3, 2.12e-2, 4.32e-2, 9.66e-2),
}
_MEANING = {
    "ErrS": "shifts (cm)",
    "ErrA1": "angles, α0 acute (rad)",
    "ErrA2": "angles, α0 obtuse (rad)",
    "ErrLambda": "sources (cm)",
    "ErrY": "shifts (cm)",
    "ErrP": "bars' places (cm)",
    "ErrC": "bars' depths (cm)",
}


@dataclass(frozen=True)
class Row:
    """One mean absolute error at one noise level: as published, by the paper's estimators here, and pooled.

    `solve` is that of the verb, from centres that are only grouped, over the share `solve_views` of ok views.
    """

    table: int
    quantity: str
    noise_cm: float
    published: float
    paper_estimator: float
    pooled: float
    solve: float
    solve_views: float


@dataclass(frozen=True)
class Tables:
    """`notes` say how the reference views were chosen, since they decide the paper's figures."""

    rows: list[Row]
    notes: list[str]

    def text(self) -> str:
        """Both tables as Markdown."""
        lines = []
        for table, title in ((1, "parallel beam, 80 views"), (2, "fan beam, 30 views")):
            lines += [f"## Table {table}: {title}", "", self.notes[table - 1], ""]
            lines += [f"| {'Error':<33} | {' | '.join(_HEADINGS)} |"]
            lines += [f"|{'-' * 35}|{'|'.join('-' * (len(heading) + 1) + ':' for heading in _HEADINGS)}|"]
            for row in (row for row in self.rows if row.table == table):
                gain = f"{row.published / row.pooled:.1f}" if row.noise_cm else ""
                name = f"{row.quantity}, {_MEANING[row.quantity]}"
                lines += [
                    f"| {name:<33} | {row.noise_cm:>6g} | {row.published:>9.2e} "
                    f"| {row.paper_estimator:>17.2e} | {row.pooled:>8.2e} | {gain:>18} "
                    f"| {row.solve:>8.2e} | {row.solve_views:>8.0%} |"
                ]
            lines += [""]
        return "\n".join(lines)


def reproduce(seed: int = 0) -> Tables:
    """Each figure is a mean over the views and over 100 draws of Gaussian noise on the exact centres.

    `solve` gets 12 draws.
    """
    random = np.random.default_rng(seed)
    (first, parallel_note), (second, fan_note) = _parallel(random), _fan(random)
    rows = [
        Row(table, name, noise, _PUBLISHED[name][level], *errors[level, :, column].tolist())
        for table, names, errors in ((1, list(_PUBLISHED)[:3], first), (2, list(_PUBLISHED)[3:], second))
        for column, name in enumerate(names)
        for level, noise in enumerate(NOISE_CM)
    ]
    return Tables(rows, [parallel_note, fan_note])


def _parallel(random: np.random.Generator) -> tuple[Floats, str]:
    """Errors as (noise level, estimator, quantity). The last estimator is the share of views that `solve` gave."""
    angle = np.append(random.uniform(0, np.pi / 2, 40), random.uniform(np.pi / 2, np.pi, 40))
    shift = random.uniform(-_JITTER_CM, _JITTER_CM, len(angle))

    def errors(pair: tuple[int, int], noise: float, draws: int) -> Floats:
        order = np.array([*pair, *np.setdiff1d(np.arange(len(angle)), pair)])
        true, found = angle[order], []
        for _ in range(draws):
            u = project_parallel(_CROSS, true, shift[order]) + random.normal(0, noise, (len(true), len(_CROSS)))
            h, v = np.split(u, 2, axis=1)
            # Both lines' third moments are negative here, so the pooled frame is half a turn away.
            pooled = pooled_angles(h, v) - np.pi - true
            paper = [paper_angles(h, v) - true, paper_angles(h, v, obtuse=True) - (np.pi - true)]
            moved = u.mean(axis=1) - shift[order]
            found.append(
                np.abs([[moved, *map(wrapped, paper)], [moved, wrapped(pooled), wrapped(pooled)]]).mean(axis=2)
            )
        return np.array(found)

    pairs = [(int(first), int((first + step) % 80)) for first, step in random.integers([0, 1], [40, 80], (_PAIRS, 2))]
    quality = np.nan_to_num([errors(pair, NOISE_CM[1], 20)[:, 0, 1].mean() for pair in pairs], nan=np.inf)
    pair = pairs[np.argsort(quality)[_PAIRS // 2]]
    found = np.array([errors(pair, noise, _REALISATIONS) for noise in NOISE_CM])
    best, worst = np.sort(quality)[[_PAIRS // 10, -_PAIRS // 10]] / NOISE_CM[1]
    first, second = np.degrees(angle[list(pair)])
    note = (
        f"The paper's estimator takes its coefficients from two reference views. Of {_PAIRS} random pairs, the one "
        f"with the median error is used: the views at {first:.1f}° and {second:.1f}°. The best tenth of the pairs "
        f"give angle errors under {best:.1f}σ rad/cm, and the worst tenth over {worst:.1f}σ. "
        f"{np.isnan(found[..., 0, 1]).sum()} draws had no solution and are left out. "
        "The pooled form has no reference views."
    )

    def solved(found: Calibration) -> list[float]:
        ok, middle = found.ok, (found.project()[0].mean(axis=1) - found.detector.middle_column) * _PIXEL_CM
        turns = [np.exp(1j * (sign * np.radians(np.asarray(found.angle_deg)) - angle))[ok] for sign in (1, -1)]
        error = min(float(np.abs(np.angle(turn / turn.mean())).mean()) for turn in turns)
        return [float(np.abs(middle - exact.mean(axis=1))[ok].mean()), error, error]

    exact = project_parallel(_CROSS, angle, shift)
    through_solve = _solved(exact, Rig(layout="cross", unit="cm", pixel_size=_PIXEL_CM), solved, random.spawn(1)[0])
    return np.hstack([np.nanmean(found, axis=1), through_solve]), note


def _fan(random: np.random.Generator) -> tuple[Floats, str]:
    source, shift = np.append(0, random.uniform(-5, 5, 29)), np.append(0, random.uniform(-_JITTER_CM, _JITTER_CM, 29))
    bars = [np.column_stack([0 * o + c, p + o]) for o, c, p in zip(_OFFSETS, _DEPTH, _PLACE, strict=True)]
    found = np.zeros((len(NOISE_CM), _REALISATIONS, 2, 4))
    for level, draw in np.ndindex(found.shape[:2]):
        shadows = [
            project_fan(bar, _DISTANCE, source, shift) + random.normal(0, NOISE_CM[level], (30, 4)) for bar in bars
        ]
        for pooled in (False, True):
            e = fan_estimate(shadows, _OFFSETS, _DISTANCE, pooled)
            differences = (e.source - source, e.shift - shift, e.place - _PLACE, e.depth - _DEPTH)
            found[level, draw, int(pooled)] = [np.abs(difference).mean() for difference in differences]
    note = (
        "View 0 is the reference, with its source at 0 and no shift, and all errors count from it. "
        "The paper's estimator takes each bar's magnification from view 1, and the pooled form from all views."
    )

    def solved(found: Calibration) -> list[float]:
        ok, first = found.ok, int(found.ok.argmax())
        sources, shifts = np.asarray(found.source) - source, found.shift_px * _PIXEL_CM - shift
        depth, place = found.markers.position.reshape(2, -1, 2).mean(axis=1).T
        differences = ((sources - sources[first])[ok], (shifts - shifts[first])[ok], place - _PLACE, depth - _DEPTH)
        return [float(np.abs(difference).mean()) for difference in differences]

    rig = Rig("fan", "bars", "cm", _PIXEL_CM, _DISTANCE, tuple(map(tuple, _OFFSETS)))
    through_solve = _solved(project_fan(np.vstack(bars), _DISTANCE, source, shift), rig, solved, random)
    return np.hstack([found.mean(axis=1), through_solve]), note


def _solved(
    exact: Floats, rig: Rig, errors: Callable[[Calibration], list[float]], random: np.random.Generator
) -> Floats:
    """Per noise level, the mean errors and share of ok views, from two groups' shadows. A refusal has no ok view."""
    view, marker = np.indices(exact.shape).reshape(2, -1)
    levels = []
    for noise in NOISE_CM:
        results, draws = [], _SOLVED_REALISATIONS if noise else 1
        for _ in range(draws):
            column = (exact.ravel() + random.normal(0, noise, exact.size)) / _PIXEL_CM + (_COLUMNS - 1) / 2
            centres = Centres(len(exact), view, column, group=2 * marker // exact.shape[1])
            with suppress(CalibrationError):
                results.append(solve(centres, detector=_COLUMNS, rig=rig))
        mean = np.mean([errors(result) for result in results], axis=0)
        levels.append([mean, 0 * mean + sum(result.ok.mean() for result in results) / draws])
    return np.array(levels)
