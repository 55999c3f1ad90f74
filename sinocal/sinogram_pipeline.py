"""A sinogram or linogram through the stages: detect, solve, refine."""

from dataclasses import replace

import numpy as np

from sinocal.arrays import Floats, Ints, Mask
from sinocal.centres import UNASSIGNED, UNGROUPED, Centres
from sinocal.detection.noise import Sinogram, weigh
from sinocal.detection.picture import Shadows
from sinocal.detection.shadows import NO_MARKERS, Lesson, find_shadows, learn, trustworthy
from sinocal.detection.sizes import LEAST_COLUMNS
from sinocal.errors import CalibrationError
from sinocal.geometry import Detector
from sinocal.options import Options
from sinocal.refine.fit import Lead, refine
from sinocal.shadow import crowded
from sinocal.solvers.adjust import Tracks
from sinocal.solvers.bundle import Uncertainty
from sinocal.solvers.from_centres import solve_from_start
from sinocal.solvers.layout import find_start, polished
from sinocal.solvers.sightings import Sightings, lay_out
from sinocal.solvers.solution import Solution
from sinocal.solvers.start import Start
from sinocal.status import BLANK, OVERLAP

# The layout is learnt from this many views at first, and from more only if that fails.
_LAYOUT_VIEWS = (96, 600)
# Shadows nearer than this share of touching are too entangled to count as two detected centres.
_RESOLVED = 0.6
_DENSE = 0.6


class Linescan:
    """A sinogram without its blank views, and what it has taught about its markers."""

    def __init__(self, attenuation: Floats) -> None:
        self.views, self.detector = len(attenuation), Detector(attenuation.shape[1])
        self.lit = np.flatnonzero(np.isfinite(attenuation).any(axis=1))
        if len(self.lit) < 2 or self.detector.columns < LEAST_COLUMNS:
            raise CalibrationError(
                f"No markers were found: the scan has {len(self.lit)} views with a signal, of {self.detector.columns} "
                "columns. Check the input with `sinocal info`."
            )
        self.sinogram: Sinogram = weigh(attenuation if len(self.lit) == self.views else attenuation[self.lit])
        self.lesson: Lesson = learn(self.sinogram)

    def detect(self, options: Options) -> Centres:
        """The shadows that stand apart, with their lines or bars where the rig can be made out."""
        shadows, std = find_shadows(self.sinogram, self.lesson)
        centres = _centres(shadows, std, ~crowded(shadows.column, shadows.radius, _RESOLVED))[0]
        if not len(centres):
            raise CalibrationError(NO_MARKERS)
        sightings = lay_out(centres, self.detector)
        try:
            start = find_start(sightings, _for_views(options, self.lit))
        except CalibrationError:
            return replace(centres, views=self.views, view=self.lit[centres.view], notes=(UNGROUPED,))
        view, marker = np.nonzero(start.slot >= 0)
        entry, label = sightings.entry[view, start.slot[view, marker]], np.full(len(centres), UNASSIGNED)
        if start.layout == "cross":
            label[sightings.entry[sightings.seen]] = _lines_by_size(sightings, start)
        else:
            label[entry] = marker if start.layout == "free" else start.group[marker]
        labelled = replace(centres, marker=label) if start.layout == "free" else replace(centres, group=label)
        return replace(labelled, views=self.views, view=self.lit[centres.view])

    def solve(self, options: Options) -> Solution:
        """Every view's geometry, by the options' method."""
        options = _for_views(options, self.lit)
        if options.fix_angles:
            # With no layout to expose them, the object's own round features must be kept out by their density.
            density = self.lesson.shapes.height / self.lesson.shapes.radius
            self.lesson = replace(
                self.lesson, shapes=self.lesson.shapes.select(np.flatnonzero(density > _DENSE * density.max()))
            )
        solution = self._moments(options) if options.method == "moments" else self._refined(options)
        return _with_blanks(solution, self.lit, self.views)

    def _moments(self, options: Options) -> Solution:
        shadows, std = find_shadows(self.sinogram, self.lesson)
        overlap = crowded(shadows.column, shadows.radius).sum(axis=1) > 0
        centres, kind = _centres(shadows, std, np.isfinite(shadows.column))
        sightings = lay_out(centres, self.detector)
        start = find_start(sightings, options)
        if start.layout != "free" and (start.solved & ~overlap).sum() >= 3:
            # The closed form must not lean on the views that it does not vouch for.
            start = find_start(sightings.only(np.broadcast_to(~overlap[:, None], sightings.seen.shape)), options)
        start = replace(start, slot=np.where(overlap[:, None], -1, start.slot))
        if start.solved.sum() < 2:
            raise CalibrationError(
                "Shadows overlap in nearly all views, so the closed form has none. Use --method refined."
            )
        solution = solve_from_start(start, sightings, options)
        solution.status[overlap] = OVERLAP
        if options.fix_angles and solution.ok.mean() < 0.25:
            raise CalibrationError(NO_MARKERS)
        height = self.lesson.shapes.height[_kinds(sightings, kind, start)]
        area = (shadows.gain * shadows.radius * shadows.shapes.height[shadows.kind])[np.isfinite(shadows.column)]
        mass = sightings.relative(area, start.slot) / solution.model.stretch() * solution.model.stretch().mean(axis=0)
        return replace(solution, height=height, blur=self.lesson.shapes.blur, mass=mass)

    def _refined(self, options: Options) -> Solution:
        first, second = _LAYOUT_VIEWS
        try:
            lead = self._lead(first, options)
        except CalibrationError:
            if self.sinogram.views <= first:
                raise
            lead = self._lead(second, options)
        return refine(self.sinogram, self.lesson, lead, options)

    def _lead(self, count: int, options: Options) -> Lead:
        """The layout, from views spread evenly over the order of angles."""
        views = self.sinogram.views
        order = np.arange(views) if options.angles_deg is None else np.argsort(options.angles_deg, kind="stable")
        sample = np.sort(order[:: -(-views // count)])
        shadows, std = find_shadows(self.sinogram.select(sample), self.lesson)
        centres, kind = _centres(shadows, std, trustworthy(shadows, std, 1 if options.fix_angles else 3))
        sightings, options = lay_out(centres, self.detector), _for_views(options, sample)
        start = find_start(sightings, options)
        model = polished(start, sightings, options, steps=20).model
        pose, slot = np.zeros((views, 2)), np.full((views, start.slot.shape[1]), -1)
        pose[sample], slot[sample] = model.pose, start.slot
        return Lead(Start(model.with_pose(pose), slot, start.group, start.layout), _kinds(sightings, kind, start))


def _for_views(options: Options, views: Ints) -> Options:
    return options if options.angles_deg is None else replace(options, angles_deg=options.angles_deg[views])


def _centres(shadows: Shadows, std: Floats, keep: Mask) -> tuple[Centres, Ints]:
    """The kept shadows as centres, and each one's kind."""
    view, slot = np.nonzero(np.isfinite(shadows.column) & keep)
    centres = Centres(
        len(std), view, shadows.column[view, slot], radius_px=shadows.radius[view, slot], std_px=std[view, slot]
    )
    return centres, shadows.kind[view, slot]


def _kinds(sightings: Sightings, kind: Ints, start: Start) -> Ints:
    """The kind of shadow that each marker most often casts."""
    kinds = np.where(start.slot >= 0, kind[np.take_along_axis(sightings.entry, start.slot, axis=1)], -1)
    return np.array([np.bincount(column[column >= 0], minlength=1).argmax() for column in kinds.T])


def _lines_by_size(sightings: Sightings, start: Start) -> Ints:
    usual = sightings.usual(sightings.kind, start.slot)
    kind = sightings.kind[sightings.seen]
    return np.select([kind == usual[start.group == line][0] for line in (0, 1)], [0, 1], UNASSIGNED)


def _with_blanks(solution: Solution, lit: Ints, views: int) -> Solution:
    """The solution with the blank views put back in their places."""

    def spread(values: Floats, blank: object) -> Floats:
        whole = np.full((views, *values.shape[1:]), blank, dtype=values.dtype)
        whole[lit] = values
        return whole

    known = solution.uncertainty
    return replace(
        solution,
        model=solution.model.with_pose(spread(solution.model.pose, 0.0)),
        status=spread(solution.status, BLANK),
        uncertainty=Uncertainty(spread(known.own, 0.0), spread(known.common, 0.0), known.whole),
        tracks=Tracks(spread(solution.tracks.place, np.nan), spread(solution.tracks.std, 1.0)),
        mass=None if solution.mass is None else spread(solution.mass, np.nan),
    )
