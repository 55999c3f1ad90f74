"""From a fit to a solution that sinocal vouches for, or to a refusal."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sinocal.fitting.fit import Fit, Solution
from sinocal.model import Detector, Options
from sinocal.model.status import AMBIGUOUS
from sinocal.support.errors import CalibrationError
from sinocal.verdict.angles import lean_on_nominal
from sinocal.verdict.common import hold_unfixed, hold_unseen, with_common_doubt
from sinocal.verdict.markers import drop_unearned
from sinocal.verdict.misfit import Diagnosis, diagnose, with_misfit_covered
from sinocal.verdict.order import require_one_reading
from sinocal.verdict.rigidity import leave_out_moved, require_rigid
from sinocal.verdict.source import lean_on_distance
from sinocal.verdict.views import unconfirmed_jumps, unfixed_views


def vouch(fit: Fit, options: Options, detector: Detector) -> Solution:
    """The same rules hold whether the fit works on centres or on pixels."""
    notes = drop_unearned(fit)
    diagnosis = diagnose(fit)
    before = fit.found
    with _blaming(diagnosis):
        warnings = leave_out_moved(fit, diagnosis.share)
        fit.complete()
    held, holding = hold_unfixed(fit)
    common, unseen = hold_unseen(fit)
    notes += holding + unseen + lean_on_distance(fit, options) + lean_on_nominal(fit, options)
    if fit.found is not before or not np.array_equal(fit.found.good[fit.ok], before.visible[fit.ok]):
        diagnosis = diagnose(fit)
    solution = fit.solution()
    np.maximum(solution.uncertainty.common, common, out=solution.uncertainty.common)
    doubtful = unconfirmed_jumps(solution, fit.found, options)
    status = np.where(doubtful, AMBIGUOUS, solution.status)
    with _blaming(diagnosis):
        require_rigid(fit, status, diagnosis.share)
    if solution.biased:
        shape = "bars parallel to the detector" if solution.layout == "bars" else "perfect lines and a rigid scan"
        warnings.append(
            f"The closed form assumes {shape}, and is biased here. Its error bars include that; use --method refined."
        )
    solution = replace(solution, status=status, notes=tuple(notes), warnings=tuple(warnings))
    require_one_reading(solution, fit.found, options)
    solution = with_misfit_covered(solution, fit, diagnosis, detector)
    solution = replace(solution, status=np.where(unfixed_views(solution), AMBIGUOUS, solution.status))
    return with_common_doubt(solution, held, detector)


@contextmanager
def _blaming(diagnosis: Diagnosis) -> Iterator[None]:
    """A refusal names the cause, if that explains most of the residuals."""
    try:
        yield
    except CalibrationError as error:
        if diagnosis.share < 0.5:
            raise CalibrationError(f"{error} The likely cause is {diagnosis.causes}.") from None
        raise
