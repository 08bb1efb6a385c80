"""The optimality conditions of a solution, recomputed."""

import math
from typing import Any

import attrs
import numpy as np

from trsub import _checks
from trsub.operators.spectrum import operator_size
from trsub.solvers import arguments, lanczos
from trsub.solvers.operand import Operand
from trsub.solvers.solution import Solution
from trsub.space import kernels
from trsub.space.layout import flatten

# Dense arrays up to this size get exact eigenvalues.
_EXACT_LIMIT = 3000
_NORM_PRODUCTS = 20


@attrs.frozen(repr=False)
class Certificate:
    """How far a step is from a global solution. No field has units.

    With ``size = max(||B||, |gamma|) + sigma``:

    Attributes
    ----------
    stationarity : float
        ``||(B + sigma*I) p + g|| / (size*||p|| + ||g||)``.
    feasibility : float
        ``||p||/radius - 1``, if positive.
    complementarity : float
        ``sigma/size * |1 - ||p||/radius|``.
    curvature : float
        ``-(lambda_min + sigma)/size`` or ``-sigma/size``, if positive.
    value_error : float
        The error of the reported value, over ``size*||p||**2 + ||g||*||p||``.
    tolerance : float
        The most that ``ok`` allows for each of these.
    estimated : tuple of str
        What could only be estimated: ``"multiplier"``, ``"norm"`` and
        ``"lowest eigenvalue"``. Empty if all is exact.
    conclusive : bool
        False if the search for the lowest eigenvalue ran out of products.
    """

    stationarity: float
    feasibility: float
    complementarity: float
    curvature: float
    value_error: float
    tolerance: float
    estimated: tuple[str, ...] = ()
    conclusive: bool = True

    @property
    def backward_error(self) -> float:
        """The largest of the four optimality errors."""
        return float(np.max(attrs.astuple(self)[:4]))

    @property
    def ok(self) -> bool:
        """Whether the step is shown to be a global solution within the tolerance."""
        errors = (self.backward_error, self.value_error)
        return self.conclusive and all(error <= self.tolerance for error in errors)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        parts = [f"ok={self.ok}", f"backward_error={self.backward_error:.1e}"]
        parts += [
            f"{name}={error:.1e}"
            for name, error in list(attrs.asdict(self).items())[:5]
            if not error <= self.tolerance
        ]
        if self.estimated:
            parts.append(f"estimated={self.estimated}")
        if not self.conclusive:
            parts.append("conclusive=False: raise max_matvecs")
        return f"Certificate({', '.join(parts)})"


def certify(
    B: Any,
    g: Any,
    radius: float,
    solution: Solution,
    *,
    tolerance: float = 1e-8,
    max_matvecs: int = 20_000,
    comm: Any = None,
) -> Certificate:
    """Check that a solution is a global minimizer in the Euclidean ball.

    Parameters
    ----------
    B, g, radius, comm
        As for :func:`solve`.
    solution : Solution
        Without a multiplier, the one that fits its step best is used.
    tolerance : float, default 1e-8
        The error up to which the certificate is ``ok``.
    max_matvecs : int, default 20000
        The most products to spend on the lowest eigenvalue.

    Returns
    -------
    Certificate

    Notes
    -----
    The extreme eigenvalues are exact for compact operators, and for dense
    arrays up to n = 3000. Otherwise a seeded Lanczos run estimates them; it
    overlooks a violation with a probability of about 1e-6.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[1.0], [0.0]], [[-3.0]])
    >>> trsub.certify(B, [1, 1], 2.0, trsub.solve(B, [1, 1], 2.0)).ok
    True
    >>> trsub.certify(B, [1, 1], 2.0, trsub.solve(B, [1, 1], 1.0)).ok
    False
    """
    operand, gradient, radius = arguments.checked(B, g, radius, comm)
    with operand.ranks.together():
        tolerance = _checks.nonnegative("tolerance", tolerance)
        max_matvecs = _checks.count("max_matvecs", max_matvecs)
        if not kernels.is_finite(gradient):
            raise _checks.not_finite("g")
        if not hasattr(solution, "step"):
            raise TypeError(
                f"solution is a {type(solution).__name__}; pass what a solver "
                "returned, or trsub.Solution(step, value)."
            )
        step = flatten("solution.step", solution.step, operand.n)
    reach, sigma = operand.norm(step), solution.multiplier
    if radius == 0 or not math.isfinite(reach):
        error = 0.0 if reach == 0 else math.inf
        return Certificate(error, error, 0.0, 0.0, error, tolerance)
    # Per unit of step length, nothing overflows.
    unit = reach or 1.0
    direction = step / unit
    residual = operand @ direction
    bend, slope = operand.dot(direction, residual), operand.dot(direction, gradient)
    estimated = []
    if sigma is None:
        sigma = max(0.0, -bend - slope / unit)
        estimated.append("multiplier")
    sigma = float(sigma)
    if not math.isfinite(sigma):
        return Certificate(math.inf, 0.0, math.inf, 0.0, 0.0, tolerance)
    ends, conclusive = _exact_ends(operand), True
    if ends is None:
        estimated += ["norm", "lowest eigenvalue"]
        ends, conclusive = _estimated_ends(operand, sigma, tolerance, max_matvecs)
    lowest, size = ends[0], ends[1] + abs(sigma)
    residual += sigma * direction
    residual += gradient / unit
    scale = size * (reach > 0) + operand.norm(gradient) / unit
    value = (slope + unit * bend / 2) * unit
    # Both may have overflowed, or underflowed, in the same way.
    gap = 0.0 if value == solution.value else abs(value - solution.value) / unit / unit
    return Certificate(
        stationarity=_ratio(operand.norm(residual), scale),
        feasibility=max(reach / radius - 1, 0.0),
        complementarity=_ratio(abs(sigma), size) * abs(1 - reach / radius),
        curvature=_ratio(max(0.0, -lowest - sigma, -sigma), size),
        value_error=_ratio(gap, scale),
        tolerance=tolerance,
        estimated=tuple(estimated),
        conclusive=conclusive,
    )


def _ratio(error: float, scale: float) -> float:
    if error == 0:
        return 0.0
    return error / scale if scale else math.inf


def _exact_ends(B: Operand) -> tuple[float, float] | None:
    """Return the lowest eigenvalue and the size of B, where they can be had."""
    if B.has_spectrum:
        spectrum = B.spectrum()
        return spectrum.min, operator_size(spectrum)
    if B.dense is not None and B.n <= _EXACT_LIMIT:
        values = np.linalg.eigvalsh(B.dense)
        return float(values[0]), float(np.abs(values).max())
    return None


def _estimated_ends(
    B: Operand, sigma: float, tolerance: float, max_matvecs: int
) -> tuple[tuple[float, float], bool]:
    # Not a seed that a solver uses by default, so this is a second opinion.
    start = lanczos.random_direction(B.n, B.ranks, seed=2**31)
    size = lanczos.norm_estimate(B.__matmul__, start, B.ranks, _NORM_PRODUCTS)
    if size == 0:
        return (0.0, 0.0), True
    bound = -sigma - tolerance * (size + sigma)
    found = lanczos.search_below(B.__matmul__, start, B.ranks, bound, max_matvecs)
    lowest = found.lowest
    return (lowest, max(size, -lowest)), found.cleared or lowest < bound
