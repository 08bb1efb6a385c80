"""The search for the radius whose trust-region step minimizes the regularized model.

Let sigma(r) be the multiplier of the trust-region subproblem with the radius r. It does
not increase with r. The radius that is sought is the only root of

    excess(r) = sigma(r) - weight * r**(power - 2).

By the secular equation, sigma is a convex and nearly linear function of 1/r. So the
secant method replaces it by the line ``sigma = a/r - lambda`` through the last two
trials, and keeps the second term exact. The next radius is then the minimizer of a
regularized model in one variable, with the gradient a and the curvature lambda. In the
hard case sigma(r) is constant, and the line is exact.

The root lies between r and the length at which ``weight * length**(power - 2)`` equals
sigma(r). These bounds give a bracket, which is bisected if the secant method is slow.

A step p of length r satisfies the regularized optimality conditions up to a residual of
norm ``|excess| * r``. If the root is at most R, the value of the model at p is within
``|excess| * max(r, R)**2 / 2`` of the optimum.
"""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import attrs

from trsub._checks import EPS
from trsub.solvers.regularized.term import LARGEST_RADIUS, LEAST_RADIUS, Regularization

#: The search usually takes 3 to 8 trials, and about 30 if B is very badly scaled.
MAX_TRIALS = 200
# A trial is accepted only if the root is at most this multiple of its length. Otherwise
# an excess that is small may still hide a far lower value at a far longer step.
_LARGEST_ROOT_RATIO = 2.0
# The secant method counts as slow unless it reduces the excess by this factor. From a
# radius that is far too short, it would otherwise need many trials.
_LEAST_EXCESS_REDUCTION = 2.0
# The relative rounding error of the length of a step.
_LENGTH_ERROR = 2 * EPS

Found = TypeVar("Found")


@attrs.define(eq=False)
class Trial(Generic[Found]):
    """A solution p of the trust-region subproblem, for one radius.

    Attributes
    ----------
    found : object
        The solver's own result.
    length : float
        ``||p||``, which is less than the radius if p is interior.
    multiplier : float
        sigma in ``(B + sigma*I) p = -g``.
    slope : float
        ``-g'p / ||p||**2``, or 0 if p is zero.
    converged : bool
        Whether the solver converged.
    """

    found: Found
    length: float
    multiplier: float
    slope: float
    converged: bool


def within_range(radius: float) -> float:
    """Return the nearest radius that is allowed."""
    return min(max(radius, LEAST_RADIUS), LARGEST_RADIUS)


def find_radius(
    solve_in_ball: Callable[[float], Trial[Found]],
    first: Trial[Found],
    term: Regularization,
    tol: float,
) -> tuple[Trial[Found] | None, list[Trial[Found]]]:
    """Return the trial that minimizes the regularized model, and all trials.

    ``tol`` bounds the excess, relative to the model's decrease divided by ``||p||**2``.
    The first result is None if a trial did not converge, or after ``MAX_TRIALS`` trials.
    """
    search, trial = _RadiusSearch[Found](term, tol), first
    while True:
        search.trials.append(trial)
        if not trial.converged:
            return None, search.trials
        if trial.length == 0:  # g is zero, and B is positive semidefinite.
            return trial, search.trials
        search.narrow_bracket(trial)
        accepted = search.accepted_trial()
        if accepted is not None or len(search.trials) >= MAX_TRIALS:
            return accepted, search.trials
        trial = solve_in_ball(search.next_radius())


class _RadiusSearch(Generic[Found]):
    """The trials so far, and the bracket [low, high] on the root that they give."""

    def __init__(self, term: Regularization, tol: float) -> None:
        self._term, self._tol = term, tol
        self.trials: list[Trial[Found]] = []
        self._excesses: list[float] = []
        # The excess of each trial, divided by the largest that is acceptable.
        self._errors: list[float] = []
        self._low, self._high = LEAST_RADIUS, LARGEST_RADIUS
        # Bisection goes at most to this multiple of the lower end, since a solver may
        # fail for a radius far above the root. The multiple is squared after each use.
        self._largest_growth = _LARGEST_ROOT_RATIO
        self._consecutive_secant_steps = 0

    def narrow_bracket(self, trial: Trial[Found]) -> None:
        """Record the excess of the newest trial, and update the bracket."""
        term, sigma = self._term, trial.multiplier
        excess = sigma - term.multiplier(trial.length)
        if excess > 0:
            self._low = max(self._low, trial.length)
            self._high = min(self._high, term.length(sigma))
        else:
            self._low = max(self._low, term.length(sigma))
            self._high = min(self._high, trial.length)
        # At the root, this is twice the model's decrease, divided by ||p||**2.
        decrease = trial.slope + sigma * (1 - 2 / term.power)
        allowed = self._tol * decrease + _LENGTH_ERROR * term.power * sigma
        self._excesses.append(excess)
        self._errors.append(abs(excess) / allowed if allowed > 0 else math.inf)

    def accepted_trial(self) -> Trial[Found] | None:
        """Return the most accurate trial near the root, if the search may stop."""
        shortest = self._high / _LARGEST_ROOT_RATIO
        least_width = self._tol / self._term.power + _LENGTH_ERROR
        # Errors in sigma can keep the excess large until the bracket has closed.
        bracket_is_closed = self._high <= self._low * (1 + least_width)
        best, least_error = None, math.inf
        for trial, error in zip(self.trials, self._errors, strict=True):
            if trial.length >= shortest and error <= least_error:
                best, least_error = trial, error
        return best if least_error <= 1 or bracket_is_closed else None

    def next_radius(self) -> float:
        """Return the secant method's radius, or one from bisection if that is slow."""
        excesses, low, high = self._excesses, self._low, self._high
        is_slow = self._consecutive_secant_steps >= 2 and (
            abs(excesses[-1]) * _LEAST_EXCESS_REDUCTION > abs(excesses[-2])
        )
        # Once the error is within the tolerance, bisection narrows the bracket.
        if not is_slow and self._errors[-1] > 1:
            radius = min(max(self._secant_radius(), low), high)
            if all(trial.length != radius for trial in self.trials):
                self._consecutive_secant_steps += 1
                return radius
        self._consecutive_secant_steps = 0
        middle, growth = math.sqrt(low) * math.sqrt(high), self._largest_growth
        if middle <= growth * low or low == LEAST_RADIUS:
            return middle
        self._largest_growth = growth * growth
        return growth * low

    def _secant_radius(self) -> float:
        """Return the root for the line ``sigma + slope * (length/r - 1)``.

        That line passes through the last trial. For the first, the slope is that of the
        model along the trial's step.
        """
        last = self.trials[-1]
        slope = last.slope
        if len(self.trials) > 1 and self.trials[-2].length != last.length:
            previous = self.trials[-2]
            change_of_length = (last.length - previous.length) / previous.length
            slope = (previous.multiplier - last.multiplier) / change_of_length
        slope = max(slope, 0.0)
        return self._term.minimizer_on_line(slope, slope - last.multiplier, last.length)
