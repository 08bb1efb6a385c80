"""The optimality conditions of a solution, recomputed without its solver.

A step p is a global minimizer in the ball if and only if, for some multiplier sigma,

    (B + sigma*I) p = -g                                (stationarity),
    ||p|| <= radius                                     (feasibility),
    sigma * (radius - ||p||) = 0                        (complementarity),
    sigma >= 0 and B + sigma*I is positive semidefinite (curvature).

The conditions are those of Moré and Sorensen, "Computing a trust region step", 1983. A
certificate holds the relative error of each, and the bound from ``duality_gap``.
"""

import contextlib
import math
from types import ModuleType

import attrs
import numpy as np

from trsub import _checks
from trsub._checks import Array
from trsub.operators.spectrum import operator_size
from trsub.solvers.certificate.duality_gap import DualityGap
from trsub.solvers.linalg import lanczos
from trsub.solvers.problem import arguments
from trsub.solvers.problem.norms import checked_norm
from trsub.solvers.problem.operand import Operand
from trsub.solvers.problem.scaled_operator import OutOfProducts, ScaledOperator
from trsub.solvers.problem.variables import multiplied_out, shifted, transformed
from trsub.solvers.shifted.base import ShiftedSystems, rounding_limit
from trsub.solvers.shifted.factoring import (
    MAX_FACTORIZATION_COST,
    direct_systems,
    systems_from_products,
)
from trsub.solvers.solution import Solution
from trsub.solvers.sphere import NEGLIGIBLE_CURVATURE

# A dense array up to this n is factored, and all its eigenvalues are computed.
_MAX_DENSE_SIZE = 3000
# For other operators, this number of Lanczos steps estimate the norm.
_NORM_PRODUCTS = 20
# The maximum number of products in the search for negative curvature.
_SEARCH_PRODUCTS = 2000
# No solver uses this seed by default, so the certificate's Lanczos runs are independent
# of the solver's.
_LANCZOS_SEED = 2**31
# This number of bisections locate a negative eigenvalue to within a few percent.
_BISECTIONS = 9
# The default tolerance is this multiple of the products' precision,
_PRECISION_FACTOR = 64
# limited to this range.
_LEAST_DEFAULT_TOLERANCE = 1e-8
_MAX_DEFAULT_TOLERANCE = 1e-3
# On a sphere, B is shifted by at least this fraction of its size, and the gap is relative
# to that shift. The fraction is far above what the solver treats as zero curvature.
_LEAST_RELATIVE_SHIFT = 1e10 * NEGLIGIBLE_CURVATURE
# For the gap, the radius is limited to this multiple of the step's length, so that no
# square underflows.
_MAX_RADIUS_RATIO_FLOAT64 = 1e80
_MAX_RADIUS_RATIO_FLOAT32 = 1e8

_OUT_OF_PRODUCTS_MESSAGE = "the limit on products was reached; raise max_matvecs"
_ROUNDING_MESSAGE = (
    "rounding in B is too large to tell whether the step is optimal; rescale the "
    "variables, or reduce the radius"
)


@attrs.frozen(repr=False)
class Certificate:
    """How far a step is from a global solution. No field has units.

    With ``size = max(||B||, |gamma|) + sigma``:

    Attributes
    ----------
    stationarity : float
        ``||(B + sigma*I) p + g|| / (size*||p|| + ||g||)``.
    feasibility : float
        ``||p||/radius - 1``, if positive; with ``equality``, its absolute value.
    complementarity : float
        ``sigma/size * |1 - ||p||/radius|``.
    curvature : float
        ``-(lambda_min + sigma)/size`` or ``-sigma/size``, if positive.
    value_error : float
        The error of the reported value, divided by ``size*||p||**2 + ||g||*||p||``.
    tolerance : float
        The largest value that ``ok`` allows for each of the five errors above, and for
        ``optimality_gap - rounding``.
    estimated : tuple of str
        What could only be estimated: ``"multiplier"``, ``"norm"`` and
        ``"lowest eigenvalue"``. Empty if all is exact.
    conclusive : bool
        False if the products ran out, or if rounding hides whether the step
        is optimal.
    optimality_gap : float
        A bound on ``(value - optimum) / |optimum|``, the fraction of the optimal
        decrease that the step misses. It is infinite if the step increases the model.
    rounding : float
        The part of that bound that rounding in B accounts for. Above about 1e-4
        (2e-2 for single precision), ``ok`` is False for every step.
    message : str
        Why the certificate is not conclusive, and what to do; else empty.

    See Also
    --------
    certify : Computes a certificate.
    """

    stationarity: float
    feasibility: float
    complementarity: float
    curvature: float
    value_error: float
    tolerance: float
    estimated: tuple[str, ...] = ()
    conclusive: bool = True
    optimality_gap: float = 0.0
    rounding: float = 0.0
    message: str = ""

    @property
    def backward_error(self) -> float:
        """The largest of the four optimality errors."""
        return float(np.max(attrs.astuple(self)[:4]))

    @property
    def ok(self) -> bool:
        """Whether the step is shown to be a global solution within the tolerance."""
        gap = self.optimality_gap - self.rounding
        errors = (self.backward_error, self.value_error, gap)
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
        parts.append(f"optimality_gap={self.optimality_gap:.1e}")
        if self.estimated:
            parts.append(f"estimated={self.estimated}")
        if not self.conclusive:
            parts.append(f"conclusive=False: {self.message}")
        return f"Certificate({', '.join(parts)})"


def certify(
    B: object,
    g: object,
    radius: float,
    solution: Solution,
    *,
    norm: object = None,
    equality: bool = False,
    tolerance: float | None = None,
    max_matvecs: int = 20_000,
    comm: object = None,
    xp: ModuleType | None = None,
) -> Certificate:
    """Check that a solution is a global minimizer in the region.

    Parameters
    ----------
    B, g, radius, norm, comm, xp
        As for :func:`solve`. With a norm, all errors are those in the variables
        in which the region is a ball.
    equality : bool, default False
        As for :func:`solve`. With a negative multiplier, the errors are those for
        ``B + 2*multiplier*I`` in the ball, which has the same solution. The gap is then
        a fraction of ``(|g'p| + |multiplier| radius**2) / 2``.
    solution : Solution
        If it has no multiplier, the one that gives its step the least residual is used.
    tolerance : float, optional
        The error up to which the certificate is ``ok``. By default 1e-8, or 64
        times the measured precision of the products if that is more.
    max_matvecs : int, default 20000
        The maximum number of products for bounding the gap. If the gap is large, up to
        2000 more are used to search for negative curvature.

    Returns
    -------
    Certificate

    See Also
    --------
    solve : Computes a global solution.
    Certificate : The errors that are measured.
    trsub.testing.check_solver : Tests a solver on many problems.

    Notes
    -----
    The extreme eigenvalues are exact for compact operators, and for dense
    arrays up to n = 3000. For a sparse matrix that can be factored, and a compact
    operator with weights, a factorization rules out negative curvature.
    Otherwise a seeded Lanczos run searches for negative curvature, and misses it with
    a probability of about 1e-6.

    The gap comes from duality, with an allowance for rounding that is relative to the
    size of each row of B. So it remains accurate if the rows differ widely in scale,
    although the backward error is then small even for poor steps.

    Examples
    --------
    >>> import trsub
    >>> B = trsub.CompactMatrix(1.0, [[1.0], [0.0]], [[-3.0]])
    >>> trsub.certify(B, [1, 1], 2.0, trsub.solve(B, [1, 1], 2.0)).ok
    True
    >>> trsub.certify(B, [1, 1], 2.0, trsub.solve(B, [1, 1], 1.0)).ok
    False
    """
    operand, gradient, radius = arguments.checked(B, g, radius, comm, xp)
    with operand.ranks.raising_on_all_ranks():
        if tolerance is not None:
            tolerance = _checks.nonnegative("tolerance", tolerance)
        max_matvecs = _checks.count("max_matvecs", max_matvecs)
        if not operand.space.is_finite(gradient):
            raise _checks.not_finite("g")
        if not hasattr(solution, "step"):
            raise TypeError(
                f"solution is a {type(solution).__name__}; pass what a solver "
                "returned, or trsub.Solution(step, value)."
            )
        step = operand.space.vector("solution.step", solution.step)
    if norm is not None:
        M = checked_norm(norm, operand, gradient)
        B, g = transformed(operand, gradient, M, form_dense=False)
        operand, gradient, radius = arguments.checked(B, g, M.ball_radius(radius), comm)
        sigma = solution.multiplier
        sigma = None if sigma is None else sigma * M.unit * M.unit
        step = M.root.times(step)
        solution = Solution(step, solution.value, sigma)
    if equality:
        operand, solution = _equivalent_in_ball(operand, gradient, step, solution)
    certificate = _certify_in_ball(
        operand, gradient, radius, step, solution, tolerance, max_matvecs
    )
    # On a sphere, a step that is too short is also infeasible, whatever its gap.
    shortfall = 1 - operand.norm(step) / radius if equality and radius else 0.0
    if shortfall > certificate.tolerance:
        certificate = attrs.evolve(certificate, conclusive=True, message="")
    return attrs.evolve(certificate, feasibility=max(certificate.feasibility, shortfall))


def _equivalent_in_ball(
    B: Operand, g: Array, step: Array, solution: Solution
) -> tuple[Operand, Solution]:
    """Return B and a solution on the sphere, shifted so that the multiplier is positive.

    If the multiplier sigma is not positive, B becomes ``B - shift*I`` with a shift of at
    least ``-2*sigma``. The step then solves the shifted problem in the ball if and only
    if it solves the given problem on the sphere.
    """
    norm, reported_sigma = B.norm(step), solution.multiplier
    if not 0 < norm < math.inf:
        return B, solution
    sigma = reported_sigma
    if sigma is None:
        direction = step / norm
        sigma = -B.dot(direction, B @ direction) - B.dot(direction, g) / norm
    if not -math.inf < sigma <= 0:
        return B, solution
    shift = max(-2 * sigma, _LEAST_RELATIVE_SHIFT * B.norm(B @ _random_start(B)))
    value = solution.value - shift * norm * norm / 2
    solution = Solution(step, value, None if reported_sigma is None else sigma + shift)
    return Operand(shifted(B, shift), B.layout, B.ranks), solution


@attrs.frozen(eq=False)
class _Step:
    """A step p, written as ``scale * direction`` so that no product overflows.

    Attributes
    ----------
    p : ndarray
    norm : float
        ``||p||``.
    scale : float
        ``||p||``, or 1 if p is zero.
    direction : ndarray
        ``d = p / scale``.
    product : ndarray
        ``B d``.
    curvature, slope : float
        ``d'Bd`` and ``g'd``.
    """

    p: Array
    norm: float
    scale: float
    direction: Array
    product: Array
    curvature: float
    slope: float

    @classmethod
    def of(cls, B: Operand, g: Array, p: Array, norm: float) -> "_Step":
        """Evaluate a step p of length ``norm``, with one product."""
        scale = norm or 1.0
        direction = p / scale
        product = B @ direction
        curvature, slope = B.dot(direction, product), B.dot(direction, g)
        return cls(p, norm, scale, direction, product, curvature, slope)


def _certify_in_ball(
    B: Operand,
    g: Array,
    radius: float,
    p: Array,
    solution: Solution,
    tolerance: float | None,
    max_matvecs: int,
) -> Certificate:
    """Return the certificate for the flat step p of ``solution``, in a Euclidean ball."""
    norm = B.norm(p)
    if not math.isfinite(norm) or radius == 0:
        return _degenerate_certificate(norm, tolerance)
    step = _Step.of(B, g, p, norm)
    estimated = []
    sigma = solution.multiplier
    if sigma is None:
        # This multiplier minimizes the residual ||(B + sigma*I) p + g||.
        sigma = max(0.0, -step.curvature - step.slope / step.scale)
        estimated.append("multiplier")
    sigma = float(sigma)

    operator, lowest, eigenvalues_are_exact = _measure_operator(B)
    B_norm = operator.unit
    if tolerance is None:
        tolerance = max(_LEAST_DEFAULT_TOLERANCE, _PRECISION_FACTOR * operator.precision)
        tolerance = min(tolerance, _MAX_DEFAULT_TOLERANCE)
    if not math.isfinite(sigma):
        inf = math.inf
        return Certificate(inf, 0.0, inf, 0.0, 0.0, tolerance, optimality_gap=inf)

    length_unit = _scale_to_unit_ball(operator, g, radius, norm)
    direct = direct_systems(operator, _MAX_DENSE_SIZE, MAX_FACTORIZATION_COST)
    # For a step well inside the ball, the multiplier should be 0. One that is only a
    # rounding error would make the bound needlessly large.
    gap_sigma = max(sigma, 0.0) if 2 * norm > radius else 0.0
    gap, rounding, message = _bound_gap(
        operator, direct, g, step, gap_sigma, length_unit, tolerance, max_matvecs
    )

    if not eigenvalues_are_exact:
        estimated += ["norm"] if direct else ["norm", "lowest eigenvalue"]
        if gap > tolerance:  # A small gap has already ruled out negative curvature.
            threshold = -sigma - tolerance * (B_norm + sigma)
            if direct:
                found = _lowest_by_bisection(direct, operator.unit, sigma, threshold)
            else:
                found = _lowest_by_lanczos(B, threshold, max_matvecs)
            lowest = min(lowest, found)

    errors = _optimality_errors(B, g, radius, step, sigma, solution.value, B_norm, lowest)
    conditions = Certificate(*errors, tolerance, tuple(estimated))
    return _with_gap(conditions, gap, rounding, message)


def _degenerate_certificate(norm: float, tolerance: float | None) -> Certificate:
    """Return the certificate if the radius is 0 or the step's ``norm`` is not finite."""
    error = 0.0 if norm == 0 else math.inf
    tolerance = _LEAST_DEFAULT_TOLERANCE if tolerance is None else tolerance
    return Certificate(error, error, 0.0, 0.0, error, tolerance, optimality_gap=error)


def _measure_operator(B: Operand) -> tuple[ScaledOperator, float, bool]:
    """Return B scaled by its norm, its lowest eigenvalue, and whether both are exact.

    If they are not exact, they are estimates from a short Lanczos run.
    """
    if B.has_spectrum:
        spectrum = B.spectrum()
        return ScaledOperator(B, operator_size(spectrum), math.inf), spectrum.min, True
    dense, M = B.original.dense, B.ellipsoid
    has_diagonal_norm = M is not None and M.matrix is None
    if dense is not None and B.n <= _MAX_DENSE_SIZE and not has_diagonal_norm:
        values = np.linalg.eigvalsh(dense if M is None else multiplied_out(dense, M))
        values -= B.shift
        B_norm = float(np.abs(values).max())
        return ScaledOperator(B, B_norm, math.inf), float(values[0]), True
    lowest, B_norm = lanczos.lowest_ritz_value_and_norm(
        B.__matmul__, _random_start(B), B.space, _NORM_PRODUCTS
    )
    operator = ScaledOperator(B, B_norm, math.inf)
    operator.noise = operator.nonlinearity(B.__matmul__, B_norm)
    return operator, lowest, False


def _scale_to_unit_ball(
    operator: ScaledOperator, g: Array, radius: float, step_norm: float
) -> float:
    """Return the unit of length for the gap, which is normally the radius.

    This also raises ``operator.unit`` so that the scaled g has a norm of at most 1.
    """
    B = operator.B
    is_float32 = B.space.epsilon() > _checks.EPS
    max_ratio = _MAX_RADIUS_RATIO_FLOAT32 if is_float32 else _MAX_RADIUS_RATIO_FLOAT64
    length_unit = min(radius, max_ratio * step_norm) or radius
    operator.unit = max(operator.unit, B.norm(g) / length_unit) or 1.0
    return length_unit


def _bound_gap(
    operator: ScaledOperator,
    direct: ShiftedSystems | None,
    g: Array,
    step: _Step,
    sigma: float,
    length_unit: float,
    tolerance: float,
    max_matvecs: int,
) -> tuple[float, float, str]:
    """Return the relative gap, its part from rounding, and why it is inconclusive or "".

    Without ``direct`` systems, the systems come from at most ``max_matvecs`` products.
    """
    B = operator.B
    g, x = g / length_unit, step.p / length_unit
    limits = [B.matvecs + max_matvecs + 1]
    # If B may be formed later and the products suffice for that, interrupt the iterative
    # solves at that point. The second attempt then forms and factors B.
    before_forming = operator.products_before_forming
    if B.matvecs < before_forming < max_matvecs - 2 * B.n:
        limits.insert(0, int(before_forming) + 1)
    for limit in limits:
        operator.max_matvecs = limit
        with contextlib.suppress(OutOfProducts):
            systems = direct or systems_from_products(operator)
            duality_gap = _duality_gap(operator, systems, g, x, step.product, sigma)
            gap, rounding = duality_gap.relative(tolerance)
            allowed_rounding = max(rounding_limit(operator.precision), tolerance)
            is_surely_suboptimal = gap - rounding > tolerance
            is_inconclusive = rounding > allowed_rounding and not is_surely_suboptimal
            return gap, rounding, _ROUNDING_MESSAGE if is_inconclusive else ""
    return math.inf, 0.0, _OUT_OF_PRODUCTS_MESSAGE


def _duality_gap(
    operator: ScaledOperator,
    systems: ShiftedSystems,
    g: Array,
    x: Array,
    product: Array,
    sigma: float,
) -> DualityGap:
    """Return the gap of a step x in the unit ball, with B and g divided by the unit.

    ``product`` is ``B x/||x||``, and the unit is that of ``operator``.
    """
    B = operator.B
    g = g / operator.unit
    Bx = product / operator.unit * B.norm(x)
    value = B.dot(x, g) + B.dot(x, Bx) / 2
    return DualityGap(B, systems, x, Bx + g, value, sigma / operator.unit, g)


def _lowest_by_bisection(
    systems: ShiftedSystems, unit: float, sigma: float, threshold: float
) -> float:
    """Return an upper bound on B's lowest eigenvalue, or inf if it is above threshold.

    ``systems`` are those of ``B / unit``. Each step tests definiteness by factoring, and
    bisects the logarithm of the eigenvalue's distance below ``-sigma``.
    """
    if systems.factor(-threshold / unit, margin=1) is not None:
        return math.inf
    # The eigenvalue lies between these distances below -sigma.
    near = (-threshold - sigma) / unit
    far = -systems.lowest_bounds[0] - sigma / unit
    near = max(near, _checks.EPS * far)
    for _ in range(_BISECTIONS if far > near else 0):
        middle = math.sqrt(near) * math.sqrt(far)
        if systems.factor(sigma / unit + middle, margin=1) is None:
            near = middle
        else:
            far = middle
    return -sigma - near * unit


def _lowest_by_lanczos(B: Operand, threshold: float, max_matvecs: int) -> float:
    """Return the lowest Ritz value from a search for an eigenvalue below threshold."""
    products = min(max_matvecs, _SEARCH_PRODUCTS)
    start = _random_start(B)
    return lanczos.search_below(B.__matmul__, start, B.space, threshold, products).lowest


def _random_start(B: Operand) -> Array:
    return lanczos.random_direction(B.space, seed=_LANCZOS_SEED)


def _optimality_errors(
    B: Operand,
    g: Array,
    radius: float,
    step: _Step,
    sigma: float,
    reported_value: float,
    B_norm: float,
    lowest: float,
) -> tuple[float, float, float, float, float]:
    """Return the first five fields of a :class:`Certificate`, which has their formulas.

    ``lowest`` is the lowest eigenvalue of B, or an upper bound on it.
    """
    size = max(B_norm, -lowest) + abs(sigma)
    # The residual and the size of its terms are both divided by the step's scale.
    residual = step.product + sigma * step.direction + g / step.scale
    term_size = size * (step.norm > 0) + B.norm(g) / step.scale
    value = (step.slope + step.scale * step.curvature / 2) * step.scale
    if value == reported_value:  # This includes two values that have both overflowed.
        value_difference = 0.0
    else:
        value_difference = abs(value - reported_value) / step.scale / step.scale
    stationarity = _ratio(B.norm(residual), term_size)
    feasibility = max(step.norm / radius - 1, 0.0)
    complementarity = _ratio(abs(sigma), size) * abs(1 - step.norm / radius)
    curvature = _ratio(max(0.0, -lowest - sigma, -sigma), size)
    value_error = _ratio(value_difference, term_size)
    return stationarity, feasibility, complementarity, curvature, value_error


def _ratio(error: float, scale: float) -> float:
    """Return ``error / scale``, which is 0 for no error and else inf for no scale."""
    if error == 0:
        return 0.0
    return error / scale if scale else math.inf


def _with_gap(
    conditions: Certificate, gap: float, rounding: float, message: str
) -> Certificate:
    """Return the certificate with the results of ``_bound_gap`` filled in."""
    # If an optimality condition fails, the step is not a solution, whatever its gap.
    conclusive = not message or not conditions.ok
    return attrs.evolve(
        conditions,
        conclusive=conclusive,
        optimality_gap=gap,
        rounding=rounding,
        message="" if conclusive else message,
    )
