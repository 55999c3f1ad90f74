"""The views of a scan that is no upright circle. Only projection matching serves those, from their nominal course."""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from sinocal.beams.cone import PITCH_TOLERANCE, Cone
from sinocal.beams.upright import at_the_origin, cone_through
from sinocal.beams.vectors import unit
from sinocal.markerless.aligned import Aligned
from sinocal.markerless.alignment import Alignment
from sinocal.markerless.course import Course
from sinocal.markerless.frames import LEAST_ROWS, Frames
from sinocal.markerless.matching import match_projections, rough_misfit
from sinocal.markerless.moves import Move, facing, moved, steady_beam, step_of, turned
from sinocal.markerless.start import jumps
from sinocal.markerless.turning import require_detail
from sinocal.markerless.views import Views
from sinocal.model import Cause, Freedom, Hypothesis, Misreading, NoFitError, Options, Scan, Trajectory
from sinocal.support.arrays import Floats, Ints, spread_indices
from sinocal.support.progress import stage

# In widths of the detector: where the axis is looked for, from its nominal place.
_OFFSETS = np.linspace(-0.21, 0.21, 15)
# For that search, and to rank what it finds.
_CELLS, _VIEWS_TO_RANK = (10, 18), 60
# A course that leaves less than this rough misfit has found the axis.
_PLACED = 0.2
# Another reading of a start has its own offset sought if it leaves less than this many times the stated one's misfit.
_IN_REACH = 1.2
# In widths of the detector: a source's usual distance. It is assumed if it leaves less than this share of the misfit.
_USUAL_DISTANCE, _CLEARLY = 3, 0.7


def follows_a_course(scan: Scan, options: Options) -> bool:
    """A start that is a plain circle has been set aside by now."""
    return bool(
        options.start or (scan.rows >= LEAST_ROWS and abs(np.radians(options.axis_pitch_deg)) > PITCH_TOLERANCE)
    )


class CourseViews(Views):
    """Its `angle` is each view's progress along the course."""

    LEAST_ARC_DEG = 10

    def __init__(self, scan: Scan, options: Options) -> None:
        super().__init__(scan, options)
        self.quarters = round(options.axis_tilt_deg / 90) * self.stack
        if options.start:
            self.order, self.angle = options.start.order, _progress(options.start)
        self._found: dict[tuple[Misreading, bool], tuple[float, Course, float]] = {}

    @cached_property
    def orientations(self) -> list[bool]:
        return [False]

    @property
    def paired(self) -> bool:
        return False

    @cached_property
    def point_source(self) -> bool:
        """As stated, or else if a usual cone suits the views far better than parallel rays."""
        if self.options.perspective is not None:
            return self.options.perspective
        try:
            return self._likeliest(Misreading.NONE, True)[0] < _CLEARLY * self._likeliest(Misreading.NONE, False)[0]
        except NoFitError:
            return False

    def rough_misfit(self, misreading: Misreading) -> float:
        """The share of the views that a coarse volume leaves, if the start is read like this."""
        return self._likeliest(misreading, self.point_source)[0]

    def _courses(self, misreading: Misreading, point_source: bool, width: float) -> list[Course]:
        """In the frames' own turn. Flags leave the pitch's sign and the source's side open."""
        if start := self.options.start:
            cone = cone_through(at_the_origin(start.misread(misreading)), start.point_source)
            return [Course(turned(cone, -self.quarters), self.angle, stated=True)]
        tilt, pitch = np.radians([self.options.axis_tilt_deg - 90 * self.quarters, self.options.axis_pitch_deg])
        perspective = self.perspective or point_source / (_USUAL_DISTANCE * width)
        beams = (steady_beam(self.angle, 0.0, tilt, side) for side in {perspective, -perspective})
        return [Course(replace(beam, pitch=sign * pitch), self.angle) for beam in beams for sign in (1, -1)]

    def _likeliest(self, misreading: Misreading, point_source: bool) -> tuple[float, Course, float]:
        """The misfit, course and offset of the axis that suit the views best."""
        if (misreading, point_source) not in self._found:
            keys, raw = self._keys(False, False)
            if self.options.start and self.options.start.dimensions == 2 and not self.stack:
                raise NoFitError(Cause.FEW_ROWS)
            require_detail(raw)
            few = np.flatnonzero(raw.lit)[spread_indices(int(raw.lit.sum()), _VIEWS_TO_RANK)]
            frames = raw.select(raw.lit).levelled().cleaned().like(raw.select(few))
            plain = (
                (np.inf, None, 0.0) if misreading is Misreading.NONE else self._likeliest(Misreading.NONE, point_source)
            )
            known = plain[2] if plain[0] < _PLACED and misreading is not Misreading.TWICE else None
            courses = self._courses(misreading, point_source, frames.width)
            with stage("Looking for the axis" if misreading is Misreading.NONE else "Reading the start in other ways"):
                found = [(*_placed(frames, one.among(keys[few]).beam, known, plain[0]), one) for one in courses]
            misfit, offset, course = min(found, key=lambda trial: trial[0])
            self._found[misreading, point_source] = misfit, course, offset
        return self._found[misreading, point_source]

    def _course(self, hypothesis: Hypothesis, beam: Cone | None = None) -> Course:
        """A pitch that flags gave follows the `beam`, if that was fitted."""
        course = self._likeliest(hypothesis.misreading, self.point_source)[1]
        if beam is None or self.options.start:
            return course
        return replace(course, beam=replace(course.beam, pitch=beam.pitch))

    def _start(self, hypothesis: Hypothesis, parent: Aligned, keys: Ints) -> Cone:
        steps = [one.step for one in parent.freed_by(hypothesis.free) if one.step is not None]
        beam = moved(parent.beam, sum(steps, np.zeros((self.scan.views, len(Move)))))
        beam = beam if self.options.start else facing(beam)
        return beam.with_pose(beam.pose[keys])

    def _align(self, hypothesis: Hypothesis, frames: Frames, keys: Ints, start: Cone | None) -> Alignment:
        course, frames = self._course(hypothesis, start).among(keys), frames.cleaned()
        if start is None:
            start = _offset(course.beam, self._likeliest(hypothesis.misreading, self.point_source)[2])
            if not (hypothesis.free.steady or self.options.start):
                across, along = jumps(frames, course.progress)
                start = moved(start, step_of(Move.ACROSS, across) + step_of(Move.ALONG, along))
        frames = replace(frames, lean=course.beam.tilt)
        free, glance = hypothesis.free | Freedom.PITCH, bool(hypothesis.sample)
        return match_projections(frames, start, free, self.perspective, course, glance=glance)

    def _nominal(self, hypothesis: Hypothesis) -> Floats:
        return self._course(hypothesis).beam.pose


def _placed(frames: Frames, beam: Cone, known: float | None, to_beat: float) -> tuple[float, float]:
    """The least misfit, and the axis' offset that gives it. A valley is about a cell wide, so the search is coarse."""

    @cache
    def misfit(offset: float, cells: int) -> float:
        return rough_misfit(frames, _offset(beam, offset), cells)

    def best(offsets: Floats, cells: int) -> tuple[float, float]:
        misfits = np.array([misfit(round(offset, 6), cells) for offset in offsets])
        # Where the views cannot tell, the nominal place stands.
        index = np.argmin(misfits * (1 + np.abs(offsets) / frames.width))
        return float(misfits[index]), float(offsets[index])

    offsets = _OFFSETS * frames.width
    near = best(offsets, _CELLS[0]) if known is None else best(np.unique([known, -known, 0.0]), _CELLS[1])
    if known is not None and near[0] > _IN_REACH * to_beat:
        return near
    return best(near[1] + (offsets[1] - offsets[0]) * np.array([-1, 0, 1]) / 2, _CELLS[1])


def _offset(beam: Cone, across: float) -> Cone:
    return moved(beam, step_of(Move.ACROSS, np.full(len(beam.pose), across)))


def _progress(start: Trajectory) -> Floats:
    """From view to view it grows by as much as the rays or the detector turn."""
    order, progress = start.order, np.zeros(len(start.angle))
    steps = np.linalg.norm(np.diff(unit(start.vectors[order][:, [0, 2]]), axis=0), axis=2).max(axis=1)
    progress[order] = start.angle[order[0]] + np.cumsum(np.append(0, steps + 1e-6))
    return progress
