"""The user's tolerances, ``gtol`` and ``ftol``."""

import attrs

from trsub.optimize.step.outcome import TrialOutcome

#: Without ``gtol``, a run goes on until ``max|g|`` is this small, unless it stalls first.
#: It is the default of SciPy's optimizers, so users expect a gradient of this size.
DEFAULT_GTOL = 1e-5
# L-BFGS-B applies ftol only to steps that meet the Wolfe conditions. In their place, a
# step must achieve this fraction of its predicted decrease, and remove this fraction of
# its initial slope. A step that is far too long or too short decreases f little anywhere.
_WOLFE_FRACTION = 0.1


@attrs.define
class Tolerances:
    """The user's tolerances, each of which is None unless it was given."""

    gtol: float | None = None
    ftol: float | None = None

    def meets_ftol(self, outcome: TrialOutcome, f: float) -> bool:
        """Apply L-BFGS-B's test, ``f_old - f <= ftol * max(|f_old|, |f|, 1)``."""
        if self.ftol is None:
            return False
        trial, decrease = outcome.trial, outcome.value_decrease
        if not 0 <= decrease <= self.ftol * max(abs(f), abs(f + decrease), 1.0):
            return False
        has_sufficient_decrease = trial.ratio > _WOLFE_FRACTION
        return has_sufficient_decrease and outcome.sy > -_WOLFE_FRACTION * trial.slope
