"""Checks the model's value at a step, if rounding errors may have made it meaningless.

The stored eigenvalues of a compact B have errors of about ``epsilon*||B||``. If the step
has the coordinates c in the stored eigenvectors, a value that is computed from the
eigenvalues has an error of about ``epsilon*||B||*||c||**2``. Where that is not small
relative to the value, the value is computed again from a product with B.
"""

from collections.abc import Callable

import attrs

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.spectrum import Spectrum
from trsub.solvers.problem.operand import Operand
from trsub.solvers.solution import ROUNDING_MESSAGE, Solution

# The error of the stored eigenvalues, in machine epsilons times the largest of them.
_EIGENVALUE_ERROR = 16
# A product checks the value if rounding can change the value by more than this fraction.
_VALUE_TOLERANCE = 1e-4
# The fraction is at least this number of machine epsilons. Otherwise every value would
# need the check in single precision.
_LEAST_TOLERANCE_IN_EPSILONS = 1e5
# In one product out of five, the component along an eigenvector with a huge eigenvalue
# happens to round to exactly zero, and the product then confirms a wrong value. The
# direction of the step is divided by each of these, so that it is rounded differently.
_RESCALINGS = (1.0, 1.1, 1.2, 1.3, 1.4, 1.6, 1.7, 1.9)


def value_by_product(B: Operand, g: Array, step: Array, rescaling: float = 1.0) -> float:
    """Return ``g'p + p'Bp/2`` for the step p, from one product with B.

    The vector that is multiplied is ``p / (||p|| * rescaling)``.
    """
    scale = (B.norm(step) or 1.0) * rescaling
    direction = B.space.divide(step, scale)
    curvature = B.dot(direction, B.borrow_product(direction))
    return (B.dot(direction, g) + scale * curvature / 2) * scale


def solve_in_eigenbasis(
    B: Operand, g: Array, solve: Callable[[Spectrum], tuple[Solution, Array]]
) -> Solution:
    """Return the solution from ``solve(B.spectrum())``, after checking its value.

    ``solve`` returns a solution, and the coordinates of its step in the stored
    eigenvectors. If a product contradicts the value, the problem is solved again with
    the highest eigenvalues that rounding allows, so that the step is sure to decrease
    the model. That solution is reported as not converged.
    """
    spectrum, epsilon = B.spectrum(), B.space.library.epsilon
    solution, coordinates = solve(spectrum)
    B_norm = max(map(abs, [spectrum.gamma, *spectrum.values.tolist()]))
    eigenvalue_error = _EIGENVALUE_ERROR * epsilon * B_norm
    stored_norm = length(coordinates)
    tolerance = max(_VALUE_TOLERANCE, _LEAST_TOLERANCE_IN_EPSILONS * epsilon)
    allowed_error = tolerance * abs(solution.value)
    if eigenvalue_error * stored_norm * stored_norm <= allowed_error:
        return solution
    # One product is enough, unless merely rounding the step can change the value.
    step_error = epsilon * stored_norm
    may_agree_by_chance = B_norm * step_error * step_error > allowed_error
    rescalings = _RESCALINGS if may_agree_by_chance else _RESCALINGS[:1]
    values = (value_by_product(B, g, solution.step, factor) for factor in rescalings)
    reported = solution.value
    if all(v == reported or abs(v - reported) < allowed_error for v in values):
        return solution
    highest_values = spectrum.values + eigenvalue_error
    conservative, _ = solve(attrs.evolve(spectrum, values=highest_values))
    return attrs.evolve(conservative, converged=False, message=ROUNDING_MESSAGE)
