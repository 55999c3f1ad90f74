"""From the initial estimate to the fit. The residual models join in turn, cheapest first, until it is fine enough.

One rule chooses the parameters: an optional one is free if the data decisively ask for it and it matters. It stays
free while it is more likely needed than not. Otherwise it is held, and widens the error bars as far as it is likely.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.markerless.conjugate_rays import ConjugateRays, overlap
from sinocal.markerless.moves import Move, angles_of, moved, shifts_of, with_shifts
from sinocal.markerless.parameters import Parameter, Prior
from sinocal.markerless.posterior import Test
from sinocal.markerless.projection_matching import ProjectionMatching
from sinocal.markerless.range_conditions import RangeConditions
from sinocal.markerless.sandwich import ResidualModel
from sinocal.markerless.sharpness import Sharpness
from sinocal.markerless.solver import Fit, solve
from sinocal.model import Cause, NoFitError
from sinocal.support.progress import stage

# In widths of the detector: a reprojection error that hardly matters.
FINE = 0.001
# Projection matching is slow. After the range conditions over half a turn or more, or after the conjugate rays of a
# steady full turn, it has little to add. It then runs only if the error is so many times `FINE`.
_AFTER_THE_CONDITIONS, _AFTER_A_FULL_TURN = 2, 6
# The overlaps from which conjugate rays can stand alone, and from which they cover most of a turn.
_SOME_OVERLAP, _MOST_OF_A_TURN = np.radians([6, 115])
# Over most of a turn, conjugate rays shrink the error of a true match to this share at least. A false one stays vague.
_CONFIRMED = 1 / 6
# Per width of the detector: a perspective for which the range conditions' first order is enough.
_SLIGHT = 0.25
# The work of the largest volume, in points times views. Off a circle it reaches far beyond what one view sees.
_WORK, _WORK_OFF_A_CIRCLE = 2.5e6, 7.5e6
_MOST_STEPS, _MOST_MATCHING_STEPS = 12, 4


@dataclass(eq=False)
class Refinement:
    """The `fits` so far, each with the name of the model that joined for it. The last one's beam is the current one.

    The `optional` parameters are free or held as the data ask. The `unreported` ones only widen the error bars.
    If it `presumes_steady`, it ends without a fit as soon as the data confirm a motion.
    """

    prior: Prior
    beam: Cone
    free: Parameter
    optional: Parameter
    unreported: Parameter
    presumes_steady: bool = False
    fits: list[tuple[str, Fit]] = field(default_factory=list)
    conditions: RangeConditions | None = None

    @property
    def fit(self) -> Fit:
        """The last one."""
        return self.fits[-1][1]

    def on_a_circle(self) -> None:
        views, steady, initial = self.prior.views, self.prior.steady, shifts_of(self.beam)
        shared = self._overlap()
        models: list[ResidualModel] = [ConjugateRays(views)] if shared >= 0 else []
        if shared > _SOME_OVERLAP:
            self._fit(models)
            centre_std = np.sqrt(self.fit.common[Move.ACROSS])
            if shared > _MOST_OF_A_TURN and centre_std > _CONFIRMED * self.prior.centre_std:
                raise NoFitError(Cause.NO_CONJUGATES)
            # The overlap may have been that of a fan which the fit has not confirmed.
            shared = self._overlap()
            if shared > _SOME_OVERLAP and (steady or self._is_cone) and self._is_fine(shared):
                return
            # Conjugate rays see only half of a motion, and the prior has shrunk the rest of the initial one away.
            lost = initial - shifts_of(self.beam)
            self.beam = with_shifts(self.beam, lost - lost.mean(axis=0))
        if shared <= _SOME_OVERLAP or not self._is_cone:
            self.conditions = RangeConditions(views)
            self._fit([*models, self.conditions])
        if self.conditions and abs(self.beam.perspective) * views.width < _SLIGHT:
            models.append(self.conditions)
            if not (views.shadow or (steady and shared >= 0)):
                models.append(Sharpness(views))
                self._fit(models)
            if self._is_fine(shared):
                return
        self._match_projections(models, _WORK)

    def on_a_flat_sample(self) -> None:
        self._match_projections([], _WORK)

    def on_a_trajectory(self) -> None:
        self._match_projections([], _WORK_OFF_A_CIRCLE)

    @property
    def _is_cone(self) -> bool:
        return Parameter.PERSPECTIVE in self.free

    def _overlap(self) -> float:
        return overlap(angles_of(self.beam), float(np.arctan(abs(self.beam.perspective) * self.prior.views.width / 2)))

    def _is_fine(self, shared: float) -> bool:
        """Whether the last fit needs no further model. `shared` is the overlap of conjugate rays."""
        views, times = self.prior.views, 1
        sees_the_source_plane = abs(self.beam.rise) <= 0.35 * views.height * abs(self.beam.perspective)
        if self.prior.steady and shared > _MOST_OF_A_TURN and sees_the_source_plane:
            times = _AFTER_A_FULL_TURN
        elif shared >= 0 and not self._is_cone:
            times = _AFTER_THE_CONDITIONS
        return self.fit.error_px < times * FINE * views.width

    def _match_projections(self, others: Sequence[ResidualModel], work: float) -> None:
        """From coarse to fine."""
        with stage("Matching the projections"):
            matching = ProjectionMatching(self.prior.views, self.beam, work)
            # Conjugate rays cannot place a source's plane off the detector, so it may roam while the volume is coarse.
            roaming = replace(self.prior, row_std=1.0) if others else self.prior
            # The curvature in that plane's row is bounded by that in the vertical shifts, so those are needed too.
            held = self._held() & Parameter.VERTICAL_SHIFT
            while matching.can_be_finer:
                self.beam = solve([*others, matching], roaming, self.beam, self.free, held, _MOST_MATCHING_STEPS).beam
                matching = matching.finer(self.beam)
            self._fit([*others, matching])

    def _fit(self, models: Sequence[ResidualModel]) -> None:
        """Settle, and change the optional parameters one by one. Each is held again at most once."""
        choices = self.optional
        with stage(f"Fitting to {models[-1].name}"):
            while True:
                fit = self._solved(models)
                self.beam = fit.beam
                self.fits.append((models[-1].name, fit))
                tests = [test for test in fit.tests if test.parameter in choices]
                if wanted := [test for test in tests if test.parameter not in self.free and self._is_needed(test)]:
                    self._set_free(max(wanted, key=lambda test: test.odds))
                elif needless := [
                    test for test in tests if test.parameter in self._may_be_held() and self._is_needless(test)
                ]:
                    test = min(needless, key=lambda test: test.odds)
                    self._hold(test)
                    choices &= ~test.parameter
                elif self.presumes_steady and any(map(self._is_a_motion, fit.held)):
                    raise NoFitError(Cause.MOVES)
                else:
                    return

    def _solved(self, models: Sequence[ResidualModel]) -> Fit:
        """Held parameters make most models slower, so those test them only at the end. A volume's work is done once."""
        if isinstance(models[-1], ProjectionMatching):
            return solve(models, self.prior, self.beam, self.free, self._held(), _MOST_MATCHING_STEPS)
        beam = solve(models, self.prior, self.beam, self.free, Parameter.NONE, _MOST_STEPS).beam
        return solve(models, self.prior, beam, self.free, self._held(), 1)

    def _is_needed(self, test: Test) -> bool:
        return test.is_decisive and test.error_px > FINE * self.prior.views.width

    def _is_needless(self, test: Test) -> bool:
        return test.probability < 0.5 or test.error_px < FINE * self.prior.views.width

    def _is_a_motion(self, test: Test) -> bool:
        """A stage is as likely to move as not, so a slight lead is enough for a motion that outweighs the errors.

        Conjugate rays see only half of a motion, so one that they are sure of counts twice.
        """
        if test.parameter not in Parameter.SHIFT | Parameter.VERTICAL_SHIFT:
            return False
        fine = FINE * self.prior.views.width
        if test.is_decisive:
            return 2 * test.error_px > fine
        return test.odds > 1 and test.error_px > max(fine, 2 * self.fit.error_px)

    def _held(self) -> Parameter:
        held = (self.optional | self.unreported) & ~self.free
        return held if self._is_cone else held & ~Parameter.SLANT

    def _may_be_held(self) -> Parameter:
        return self.free & ~Parameter.ELEVATION if self._is_cone else self.free

    def _set_free(self, test: Test) -> None:
        self.beam = moved(self.beam, test.step)
        self.free |= test.parameter
        if test.parameter is Parameter.PERSPECTIVE:
            self.free |= of_a_point_source(self.prior)

    def _hold(self, test: Test) -> None:
        self.beam = moved(self.beam, test.step)
        self.free &= ~test.parameter
        if test.parameter is Parameter.PERSPECTIVE:
            self.free &= ~(of_a_point_source(self.prior) | Parameter.SLANT)
            pose = self.beam.pose.copy()
            pose[:, Pose.LOG_MAGNIFICATION] = 0
            self.beam = replace(self.beam, pose=pose, perspective=0.0, slant=0.0, rise=0.0)
        if test.parameter is Parameter.ELEVATION:
            self.beam = replace(self.beam, rise=0.0)
        if test.parameter is Parameter.ARC:
            pose = self.beam.pose.copy()
            pose[:, Pose.STEPPED] = angles_of(self.prior.nominal)
            self.beam = replace(self.beam, pose=pose)


def of_a_point_source(prior: Prior) -> Parameter:
    """A point source's parameters. A stack also shows its row, and the sample's motion along the rays."""
    if not prior.views.is_stack:
        return Parameter.PERSPECTIVE
    motion = Parameter.NONE if prior.steady else Parameter.MAGNIFICATION
    return Parameter.PERSPECTIVE | Parameter.ELEVATION | motion
