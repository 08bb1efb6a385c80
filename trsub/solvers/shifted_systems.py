"""Solves with B + sigma*I, by Cholesky or by an operator's own interface."""

import functools
from collections.abc import Callable

import attrs
import numpy as np
import scipy.linalg

from trsub._checks import Array
from trsub.operators.spectrum import operator_size
from trsub.solvers.lanczos import Product
from trsub.solvers.unit_problem import UnitProblem


@attrs.frozen
class ShiftedSystems:
    """Factorisations of a :class:`UnitProblem`'s matrix, and bounds to start from."""

    #: Returns the solve for a shift, or None unless the matrix is positive definite.
    factor: Callable[[float], Product | None]
    #: The lowest eigenvalue lies in this interval.
    lowest: tuple[float, float]
    #: No eigenvalue is above this.
    highest: float


def by_cholesky(problem: UnitProblem, dense: Array) -> ShiftedSystems:
    """Return the systems of a dense array."""
    matrix = dense / problem.unit
    matrix += matrix.T
    matrix /= 2
    diagonal = matrix.diagonal()
    radii = np.abs(matrix).sum(axis=1) - np.abs(diagonal)
    frobenius = float(np.linalg.norm(matrix))
    work = np.empty_like(matrix, order="F")

    def factor(shift: float) -> Product | None:
        work.T[:] = matrix
        np.fill_diagonal(work, diagonal + shift)
        try:
            found = scipy.linalg.cho_factor(work, True, True, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        return functools.partial(scipy.linalg.cho_solve, found, check_finite=False)

    below = max(float((diagonal - radii).min()), -frobenius)
    above = min(float((diagonal + radii).max()), frobenius)
    problem.size = max(problem.size, float(np.abs(diagonal).max()))
    return ShiftedSystems(factor, (below, float(diagonal.min())), above)


def by_woodbury(problem: UnitProblem) -> ShiftedSystems:
    """Return the systems of an operator that has shifted solves and a spectrum."""
    B, unit = problem.B, problem.unit
    spectrum = B.spectrum()
    lowest, highest = spectrum.min / unit, spectrum.max / unit
    problem.size = operator_size(spectrum) / unit

    def factor(shift: float) -> Product | None:
        if lowest + shift <= 2 * problem.rounding:
            return None
        return lambda v: B.solve(v, shift * unit) * unit

    return ShiftedSystems(factor, (lowest, lowest), highest)
