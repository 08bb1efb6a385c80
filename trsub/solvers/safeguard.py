"""A second look at a step whose value rounding may have spoilt."""

from collections.abc import Callable

import attrs

from trsub._checks import Array
from trsub._floats import length
from trsub.operators.spectrum import Spectrum
from trsub.solvers.operand import Operand
from trsub.solvers.solution import Solution

ROUNDING_MESSAGE = (
    "Rounding errors in B or its products are comparable to the model's decrease, so "
    "the solution is not determined; rescale the variables, regularise B, or use a "
    "smaller radius."
)
# The error of stored eigenvalues, in epsilons of the largest.
_EIGENVALUE_ERROR = 16
# If rounding can move the value by this share, or so many epsilons, a product checks it.
_DOUBTFUL = (1e-4, 1e5)


def value_by_product(B: Operand, g: Array, step: Array) -> float:
    """Return the model's value, from one product with a unit vector."""
    norm = B.norm(step) or 1.0
    direction = B.space.divide(step, norm)
    curvature = B.dot(direction, B.borrow_product(direction))
    return (B.dot(direction, g) + norm * curvature / 2) * norm


def solve_in_eigenbasis(
    B: Operand, g: Array, solve: Callable[[Spectrum], tuple[Solution, Array]]
) -> Solution:
    """Run ``solve``, which also returns the step's stored coordinates, and check it.

    If a product contradicts the value, report that, with the solution for the
    highest eigenvalues that rounding allows. That step is sure to go downhill.
    """
    spectrum, epsilon = B.spectrum(), B.space.epsilon()
    found, stored = solve(spectrum)
    size = max(map(abs, [spectrum.gamma, *spectrum.values.tolist()]))
    error, norm = _EIGENVALUE_ERROR * epsilon * size, length(stored)
    allowed = max(_DOUBTFUL[0], _DOUBTFUL[1] * epsilon) * abs(found.value)
    if error * norm * norm <= allowed:
        return found
    value = value_by_product(B, g, found.step)
    if value == found.value or abs(value - found.value) < allowed:
        return found
    cautious, _ = solve(attrs.evolve(spectrum, values=spectrum.values + error))
    return attrs.evolve(cautious, converged=False, message=ROUNDING_MESSAGE)
