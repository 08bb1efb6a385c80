"""The function ``solve_regularized``, and its choice of a method for each kind of B."""

import functools
from types import ModuleType

import attrs

from trsub import _checks
from trsub._checks import Array
from trsub.operators.spectrum import Spectrum
from trsub.solvers.base import Refusal
from trsub.solvers.matrix_free.problem import NOISE_MESSAGE
from trsub.solvers.obs import DiagonalProblem
from trsub.solvers.obs.solver import solution_from_diagonal
from trsub.solvers.problem import arguments
from trsub.solvers.problem.operand import Operand
from trsub.solvers.regularized.diagonal import solve_regularized_diagonal
from trsub.solvers.regularized.general import MAX_PRODUCTS, solve_without_spectrum
from trsub.solvers.regularized.term import Regularization
from trsub.solvers.safeguard import solve_in_eigenbasis
from trsub.solvers.solution import ROUNDING_MESSAGE, Case, Solution

_ROUNDING_MESSAGE = (
    "Rounding errors in B or its products are comparable to the model's decrease, so "
    "the solution is not determined; rescale the variables, or use a larger weight."
)
_PRODUCTS_MESSAGE = (
    f"No solution was confirmed within {MAX_PRODUCTS} products, so B is probably ill "
    "conditioned; use a larger weight, or pass B as a matrix, which can be factored."
)
_NOISE_MESSAGE = (
    "The residual stays large, so the products with B are probably noisy, not linear or "
    "not symmetric; check them."
)
_LIMIT_MESSAGE = (
    "The search for the multiplier reached its limit on iterations; rescale the "
    "variables, or use a larger weight."
)


def solve_regularized(
    B: object,
    g: object,
    weight: float,
    power: float = 3,
    *,
    comm: object = None,
    xp: ModuleType | None = None,
) -> Solution:
    """Minimize ``g'p + p'Bp/2 + weight/power * ||p||**power`` over all p.

    The result is the global minimizer, also if B is indefinite and in the hard case.
    With ``power=3``, this is the subproblem of adaptive cubic regularization.

    Parameters
    ----------
    B : operator, matrix or callable
        Real and symmetric: a compact operator, a SciPy or PyLops operator, a
        sparse or dense matrix, or a function ``v -> B v``.
    g : array_like
        The gradient, of any shape. The step has the same shape.
    weight : float
        Positive and finite. A larger weight gives a shorter step.
    power : float, default 3
        Finite, and above 2.
    comm : mpi4py communicator, optional
        The communicator over which g is split; needed only if neither B nor g carries
        one.
    xp : module, optional
        The array library of g, such as ``torch``. A library other than NumPy is
        supported only for a compact B, which carries its own.

    Returns
    -------
    Solution
        Its ``value`` includes the regularization term. Its ``multiplier`` is
        ``weight * ||p||**(power - 2)``, and ``(B + multiplier*I) p = -g``. Its ``case``
        is ``HARD`` or ``BOUNDARY``. For a compact B, ``iterations`` counts the radii
        that were tried.

    Raises
    ------
    ValueError
        If an argument is invalid, or the minimizer or its value overflows.

    See Also
    --------
    solve : The subproblem with a bound on the step instead.

    Notes
    -----
    :ref:`regularization` gives the accuracy and the cost for each kind of B.

    Examples
    --------
    >>> import trsub
    >>> solution = trsub.solve_regularized([[1, 0], [0, 4]], [6, 0], weight=1.0)
    >>> print(solution.step.round(8) + 0, round(solution.value, 6))
    [-2.  0.] -7.333333
    """
    # The radius is not known yet, so any valid one is passed.
    operand, flat_g, _ = arguments.checked(B, g, 1.0, comm, xp)
    term = _checked_term(operand, weight, power)
    if operand.has_spectrum:
        in_eigenbasis = functools.partial(_solve_compact, g=flat_g, term=term)
        solution = solve_in_eigenbasis(operand, flat_g, in_eigenbasis)
    else:
        _check_library_and_g(operand, flat_g)
        solution = solve_without_spectrum(operand, flat_g, term)
    return _regularized_solution(operand, solution, term)


def _checked_term(B: Operand, weight: float, power: float) -> Regularization:
    """Return the term. With several ranks, an error is raised at the next reduction."""
    try:
        weight = _checks.number("weight", B.space.library.download(weight))
        power = _checks.number("power", B.space.library.download(power))
        if weight <= 0:
            raise ValueError(
                f"weight is {weight}, but the model may have no minimizer unless it is "
                "positive; pass a number above 0."
            )
        if power <= 2:
            raise ValueError(
                f"power is {power}, but the model may have no minimizer unless it is "
                "above 2; pass a larger number, such as 3."
            )
    except (TypeError, ValueError) as error:
        B.ranks.defer(error)
        weight, power = 1.0, 3.0
    B.ranks.expect_equal(weight=weight, power=power)
    return Regularization(weight, power)


def _check_library_and_g(B: Operand, g: Array) -> None:
    """Raise unless g is a finite NumPy vector."""
    with B.ranks.raising_on_all_ranks():
        if not B.space.library.is_numpy:
            raise Refusal(
                f"solve_regularized cannot use this B ({type(B.source).__name__}) in "
                f"{B.space.library}; pass a compact operator, or use NumPy's arrays."
            )
        if not B.space.is_finite(g):
            raise _checks.not_finite("g")


def _solve_compact(
    spectrum: Spectrum, g: Array, term: Regularization
) -> tuple[Solution, Array]:
    """Return the trust-region solution of the right radius, as ``OBS`` would."""
    split = spectrum.split(g, "g")
    problem_for = functools.partial(DiagonalProblem.of, spectrum, split)
    accepted, trials = solve_regularized_diagonal(problem_for, term)
    trial = accepted or trials[-1]
    term.check_range(trial.length, spectrum.space_for(None).library)
    # A negative eigenvalue of the size of rounding errors counts as 0. Whether that
    # matters is judged at the length that it would give to the step.
    radius = max(trial.length, term.length(-spectrum.min))
    solution, inside = solution_from_diagonal(split, problem_for(radius), trial.found)
    converged = solution.converged and accepted is not None
    return attrs.evolve(solution, converged=converged, iterations=len(trials)), inside


def _regularized_solution(B: Operand, found: Solution, term: Regularization) -> Solution:
    """Return a trust-region solution with the regularized value, in the user's layout."""
    library, sigma = B.space.library, found.multiplier or 0.0
    step_length = B.norm(found.step)
    value = found.value + term.value(step_length)
    term.check_range(step_length, library, value)
    return attrs.evolve(
        found,
        step=B.layout.restore(found.step),
        value=value,
        multiplier=term.multiplier_of_step(step_length, sigma, library.epsilon),
        case=Case.HARD if found.is_hard else Case.BOUNDARY,
        matvecs=B.matvecs,
        message=_message(B, found),
    )


def _message(B: Operand, found: Solution) -> str:
    """Return the reason for a failure, with a remedy that needs no radius or setting."""
    if found.converged:
        return ""
    if found.message == ROUNDING_MESSAGE:
        return _ROUNDING_MESSAGE
    if found.message == NOISE_MESSAGE:
        return _NOISE_MESSAGE
    return _PRODUCTS_MESSAGE if B.matvecs + 1 >= MAX_PRODUCTS else _LIMIT_MESSAGE
