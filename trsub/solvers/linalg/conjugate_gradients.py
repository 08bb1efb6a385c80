"""Conjugate gradients, truncated at the boundary of the trust region (Steihaug's method).

The iteration minimizes the model ``g'p + p'Bp/2`` from p = 0. With the residual
``r = g + B p``, a preconditioner M (by default the identity), ``z = M^-1 r`` and the
first direction d = -z, one iteration is

    alpha = r'z / d'Bd,
    p <- p + alpha d,     r <- r + alpha B d,
    beta = (new r'z) / (old r'z),
    d <- beta d - z.

If ``d'Bd <= 0``, or if the new p would have ``p'Mp >= radius**2``, the last step goes
along d to the boundary instead.
"""

import math

import attrs

from trsub._checks import Array
from trsub.solvers.linalg.lanczos import Product
from trsub.space import Space, Vector

# r and d are rescaled when r'z differs from 1 by this factor. Products by finite
# differences are accurate only for directions of moderate length.
_RESCALING_THRESHOLD = 1e4


@attrs.frozen(eq=False)
class TruncatedStep:
    """The step at which conjugate gradients stopped, and the model's value there.

    ``largest_term`` is the largest curvature that was seen, times the squared length of
    the step. The rounding error of ``value`` is proportional to that product.
    """

    step: Array
    value: float
    iterations: int
    on_boundary: bool = False
    converged: bool = True
    largest_term: float = 0.0


def truncated_cg(
    times: Product,
    g: Vector,
    radius: float,
    space: Space,
    rtol: float,
    maxiter: int,
    precondition: Product | None = None,
) -> TruncatedStep:
    """Minimize ``g'p + p'Bp/2`` until p reaches the boundary or the residual is small.

    ``times(v)`` returns B v, and ``precondition(v)`` returns ``M^-1 v``. The vectors that
    they return are not modified. The radius is in the norm of M, and the residual is
    small once r'z is at most ``rtol**2`` times its initial value.
    """
    g_norm = space.norm(g)
    if g_norm == 0:
        return TruncatedStep(space.full(0.0), 0.0, 0)
    cg = _ConjugateGradients(g, g_norm, radius, space, precondition)
    for iteration in range(1, maxiter + 1):
        Bd = times(cg.d)
        if not cg.choose_step_length(Bd):
            return cg.boundary_result(iteration)
        if cg.advance(Bd, rtol):
            return cg.interior_result(iteration, converged=True)
    return cg.interior_result(maxiter, converged=False)


class _ConjugateGradients:
    """The state of the iteration, in units in which no square overflows.

    g is divided by ``g_unit``, B by ``b_unit``, and the inverse of M by ``m_unit``. The
    unit of p is then ``p_unit = g_unit / b_unit``, and that of the model's value is
    ``g_unit * p_unit``. The residual and the direction are ``scale`` times the stored r
    and d. The names pMp, pMd, dMd, dBd and rz stand for p'Mp, p'Md, and so on.
    """

    def __init__(
        self,
        g: Vector,
        g_norm: float,
        radius: float,
        space: Space,
        precondition: Product | None,
    ) -> None:
        self.space, self.precondition = space, precondition
        self.g_unit = g_norm
        self.b_unit = self.p_unit = 0.0  # set from the first product
        self.r = space.divide(g, g_norm)
        self.p = space.full(0.0)
        z, self.m_unit = _preconditioned(self.r, precondition, space)
        self.d = space.divide(z, -self.m_unit)
        self.radius = radius * math.sqrt(self.m_unit)
        # M p and M d follow recurrences of their own, so M itself is never needed.
        if precondition is None:
            self.Mp, self.Md = self.p, self.d
        else:
            self.Mp, self.Md = space.full(0.0), -self.r
        self.rz = self.scale = 1.0
        self.pMp = self.value = self.largest_curvature = 0.0

    def choose_step_length(self, Bd: Vector) -> bool:
        """Compute alpha, and tell whether the next iterate lies inside the region."""
        if not self.b_unit:
            self.b_unit = self.space.norm(Bd) or 1.0
            self.p_unit = self.g_unit / self.b_unit
        d, Md = self.d, self.Md
        dBd, pMd, dMd = self.space.dots((d, Bd), (self.p, Md), (d, Md))
        self.dBd, self.pMd, self.dMd = dBd, pMd, dMd
        self.alpha = self.rz / (dBd / self.b_unit) if dBd > 0 else math.inf
        self.largest_curvature = max(self.largest_curvature, abs(dBd) / dMd)
        t = self.alpha * self.scale
        self.next_norm = math.sqrt(max(self.pMp + t * (2 * pMd + t * dMd), 0.0))
        return self.next_norm * self.p_unit < self.radius

    def advance(self, Bd: Vector, rtol: float) -> bool:
        """Update p, r and d, and tell whether the residual has become small enough."""
        space, scale = self.space, self.scale
        t = self.alpha * scale
        self.pMp = self.next_norm * self.next_norm
        self.value = self.value - t * scale * self.rz / 2
        self.p = space.add_scaled(self.p, t, self.d)
        self.r = space.add_scaled(self.r, self.alpha / self.b_unit, Bd)

        z, unscaled_rz = _preconditioned(self.r, self.precondition, space)
        rz = unscaled_rz / self.m_unit
        beta = rz / self.rz
        self.rz = rz
        if rz * scale * scale <= rtol * rtol:
            return True

        if self.precondition is None:
            self.d = self.Md = space.scale_and_subtract(self.d, beta, z)
        else:
            self.d = space.scale_and_subtract(self.d, beta, space.divide(z, self.m_unit))
            self.Mp = space.add_scaled(self.Mp, t, self.Md)
            self.Md = space.scale_and_subtract(self.Md, beta, self.r)
        if not 1 / _RESCALING_THRESHOLD < rz < _RESCALING_THRESHOLD:
            self._rescale()
        return False

    def _rescale(self) -> None:
        """Multiply r and d by a power of two, which is exact, to bring r'z near 1."""
        space = self.space
        factor = math.ldexp(1.0, -math.frexp(self.rz)[1] // 2)
        self.r = space.scale(self.r, factor)
        self.d = space.scale(self.d, factor)
        self.Md = self.d if self.precondition is None else space.scale(self.Md, factor)
        self.rz = self.rz * factor * factor
        self.scale = self.scale / factor

    def interior_result(self, iterations: int, converged: bool) -> TruncatedStep:
        """Return the current iterate p, in the caller's units."""
        p_unit = self.p_unit
        return TruncatedStep(
            self.space.scale(self.p, p_unit),
            self.value * self.g_unit * p_unit,
            iterations,
            converged=converged,
            largest_term=self.largest_curvature * (self.pMp * p_unit) * p_unit,
        )

    def boundary_result(self, iterations: int) -> TruncatedStep:
        """Return the point ``p + t*d`` on the boundary, in the caller's units."""
        space, radius = self.space, self.radius
        # Solve ||p + t d|| = 1 for t >= 0, in units of the radius.
        p_factor = self.p_unit / radius if self.pMp else 0.0
        d_norm = math.sqrt(self.dMd)
        p_along_d = p_factor * self.pMd / d_norm
        slack = max(1 - p_factor * p_factor * self.pMp, 0.0)
        t = (math.sqrt(p_along_d * p_along_d + slack) - p_along_d) / d_norm

        step = M_step = space.add_scaled(space.scale(self.p, p_factor), t, self.d)
        if self.precondition is not None:
            M_step = space.add_scaled(space.scale(self.Mp, p_factor), t, self.Md)
        step = space.scale(step, radius / math.sqrt(space.dot(step, M_step)))

        t *= radius
        value_at_p = self.value * self.g_unit * self.p_unit if self.pMp else 0.0
        change_along_d = t * (t * self.dBd / 2 - self.g_unit * self.rz * self.scale)
        # Without a preconditioner, b_unit is a lower bound on the norm of B too.
        norm_bound = self.b_unit if self.precondition is None else 0.0
        return TruncatedStep(
            step,
            value_at_p + change_along_d,
            iterations,
            on_boundary=True,
            largest_term=max(self.largest_curvature, norm_bound) * radius * radius,
        )


def _preconditioned(
    r: Vector, precondition: Product | None, space: Space
) -> tuple[Vector, float]:
    """Return ``z = M^-1 r`` and r'z."""
    z = r if precondition is None else precondition(r)
    (rz,) = space.dots((r, z))
    if rz <= 0 and precondition is not None and space.norm(r) > 0:
        raise ValueError(
            "preconditioner is not positive definite; pass a symmetric positive "
            "definite approximation of the inverse of B."
        )
    return z, rz
