"""From a fit to a solution that sinocal vouches for, or to a refusal."""

from dataclasses import replace

import numpy as np

from sinocal.fitting.fit import Fit, Solution
from sinocal.model import Options
from sinocal.model.status import AMBIGUOUS
from sinocal.verdict.angles import lean_on_nominal
from sinocal.verdict.rigidity import leave_out_moved, require_rigid
from sinocal.verdict.views import unconfirmed_jumps


def vouch(fit: Fit, options: Options) -> Solution:
    """The same rules hold whether the fit works on centres or on pixels."""
    warnings = leave_out_moved(fit)
    fit.complete()
    notes = lean_on_nominal(fit, options)
    solution = fit.solution()
    status = np.where(unconfirmed_jumps(solution, fit.found, options), AMBIGUOUS, solution.status)
    require_rigid(fit, status)
    if solution.biased:
        shape = "bars parallel to the detector" if solution.layout == "bars" else "perfect lines and a rigid scan"
        warnings.append(
            f"The closed form assumes {shape}, and is biased here. Its error bars include that; use --method refined."
        )
    return replace(solution, status=status, notes=tuple(notes), warnings=tuple(warnings))
