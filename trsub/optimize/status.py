"""The ways in which a minimization ends."""

import enum


class Status(enum.IntEnum):
    """Why a minimization ended. Only ``CONVERGED`` is a success.

    See Also
    --------
    minimize : Returns one of these as ``status``.
    """

    #: A test for success is met; the result's ``message`` says which.
    CONVERGED = 0
    #: ``maxiter`` steps were taken.
    MAXITER = 1
    #: ``maxfev`` allows no further evaluation.
    MAXFEV = 2
    #: Noise, rounding errors or a kink prevent progress, and no test for success is met.
    STALLED = 3
    #: f or g is NaN or inf at the start.
    NOT_FINITE_AT_START = 4
    #: The run has stalled, and f or g is NaN or inf at the nearest trial point.
    NOT_FINITE_NEARBY = 5
    #: f decreases without bound.
    UNBOUNDED = 6
    #: f increases along directions in which the gradient says that it decreases.
    WRONG_GRADIENT = 7
    #: Finite differences cannot resolve the gradient well enough. Without ``jac``, this
    #: takes the place of ``STALLED`` and ``WRONG_GRADIENT``.
    COARSE_DIFFERENCES = 8
    #: The solver's step does not lower the model, or not by what the solver says.
    WRONG_SOLVER = 9
    #: The callback raised StopIteration.
    CALLBACK = 99

    @property
    def message(self) -> str:
        """The likely cause, and what to do."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAXITER: "Stopped at the iteration limit; raise maxiter to go on.",
    Status.MAXFEV: "Stopped at the limit on function evaluations; raise maxfev to go on.",
    Status.STALLED: (
        "No further progress, and no test for success is met: f is noisy, not smooth "
        "or very ill conditioned here, or gtol is below the gradient's rounding error."
    ),
    Status.NOT_FINITE_AT_START: (
        "f or its gradient is not finite (NaN or inf) at x0; start where both are finite."
    ),
    Status.NOT_FINITE_NEARBY: (
        "f or its gradient is not finite (NaN or inf) however short the step: x is "
        "probably at the edge of f's domain, so pass bounds, or change variables."
    ),
    Status.UNBOUNDED: (
        "f appears to be unbounded below; check its sign, or add a term that bounds it."
    ),
    Status.WRONG_GRADIENT: (
        "f increases where the gradient says that it decreases, so the gradient is "
        "probably wrong; check jac and its sign with scipy.optimize.check_grad."
    ),
    Status.COARSE_DIFFERENCES: (
        "Finite differences cannot resolve the gradient well enough, because of "
        "rounding, noise or a kink in f; pass jac, remove a large constant from f, or "
        "pass a larger gtol."
    ),
    Status.WRONG_SOLVER: (
        "The solver's step does not have the value that it reports, or does not lower "
        "the model; check the solver with trsub.testing.check_solver."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}


class Success(enum.StrEnum):
    """The tests for success, which ``termination/monitor.py`` defines.

    The values are part of the saved format.
    """

    GTOL = "GTOL"
    FTOL = "FTOL"
    SMALL_GRADIENT = "SETTLED"
    SMALL_DECREASE = "ROUNDING"
    KINK = "KINK"
    UNCONFIRMED = "UNCONFIRMED"

    @property
    def message(self) -> str:
        """What the test has shown."""
        return _SUCCESSES[self]


_SUCCESSES = {
    Success.GTOL: "Converged: max|g| is at most gtol.",
    Success.FTOL: (
        "Converged: the relative decrease of f in the last step is at most ftol."
    ),
    Success.SMALL_GRADIENT: (
        "Converged: max|g| is at most 1e-5, and f can decrease only negligibly."
    ),
    Success.SMALL_DECREASE: (
        "Converged: the remaining decrease of f is negligible, or is below the rounding "
        "error or noise in f."
    ),
    Success.UNCONFIRMED: (
        "Converged: the remaining decrease of f seems negligible, but the budget left no "
        "room to confirm that by further evaluations."
    ),
    Success.KINK: (
        "Converged at a kink of f, or within rounding or noise that acts like one: a "
        "weighted average of the gradients around x is zero."
    ),
}
