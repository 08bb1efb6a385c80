"""Counters that tell when a run has stopped making progress."""

import math

import attrs

from trsub.optimize.step.outcome import TrialOutcome

#: A run has stalled after ``STALL_TRIALS + trials // STALL_TRIALS`` trials without
#: progress. The second term gives slowly converging runs more time.
STALL_TRIALS = 12
# After its last significant decrease, a run stalls once it has cost this fraction of
# what it cost before. With a remedy that may follow, its cost then at most doubles.
_FINAL_BUDGET_FRACTION = 0.7
# For that purpose a run counts as having cost at least this number of gradients, which
# leaves a short run enough for the remedies.
_LEAST_COST = 60


@attrs.define
class ProgressCounters:
    """Counts of the trials and of their cost.

    A decrease of f is *significant* if, added to those since the last significant one,
    it exceeds a threshold that the monitor gives. Costs are in units of one gradient,
    which with forward differences is n + 1 calls of the function.
    """

    trials: int = 0
    rejections: int = 0
    #: f after the last significant decrease.
    f_at_significant_decrease: float = math.inf
    #: The trials since :meth:`restart_count`, and ``max|g|`` at that time.
    trials_without_progress: int = 0
    least_optimality: float = math.inf
    #: The sum of the decreases since the last significant one.
    insignificant_decrease: float = 0.0
    #: False if the last rejected trial gave NaN or inf, and no progress has followed.
    last_rejection_was_finite: bool = True
    #: The cost of the run so far, and up to the last significant decrease.
    cost: float = 0.0
    cost_at_significant_decrease: float = 0.0

    def count_trial(self, outcome: TrialOutcome, is_accepted: bool) -> None:
        """Count a trial step."""
        self.trials += 1
        if not is_accepted:
            self.rejections += 1
            self.last_rejection_was_finite = outcome.has_finite_value

    def add_decrease(self, f: float, decrease: float, threshold: float) -> bool:
        """Record a decrease that has led to f, and tell whether it is significant."""
        self.insignificant_decrease += decrease
        if not (
            self.insignificant_decrease > threshold
            and f <= self.f_at_significant_decrease
        ):
            return False
        self.insignificant_decrease, self.cost_at_significant_decrease = 0.0, self.cost
        self.f_at_significant_decrease, self.last_rejection_was_finite = f, True
        return True

    def restart_count(self, optimality: float) -> None:
        """Count the trials without progress from zero again."""
        self.trials_without_progress, self.least_optimality = 0, optimality

    def has_timed_out(self, stall_trials: int) -> bool:
        """Tell whether there have been too many trials without progress."""
        return self.trials_without_progress >= stall_trials + self.trials // STALL_TRIALS

    def has_spent_final_budget(self) -> bool:
        """Tell whether the run has cost too much since its last significant decrease."""
        budget = _FINAL_BUDGET_FRACTION * max(
            self.cost_at_significant_decrease, _LEAST_COST
        )
        return self.cost > self.cost_at_significant_decrease + budget
