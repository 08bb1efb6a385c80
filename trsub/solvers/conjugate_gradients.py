"""Conjugate gradients that stop at the boundary of a ball."""

import math

import attrs
import numpy as np

from trsub._checks import Array
from trsub.solvers.lanczos import Product
from trsub.space import Ranks, kernels


@attrs.frozen(eq=False)
class Truncation:
    """Where conjugate gradients stopped."""

    step: Array
    value: float
    iterations: int
    on_boundary: bool = False
    converged: bool = True


def truncated_cg(
    times: Product,
    g: Array,
    radius: float,
    ranks: Ranks,
    rtol: float,
    maxiter: int,
    precondition: Product | None = None,
) -> Truncation:
    """Minimize the model from 0 until the residual is small or the ball is left.

    With ``precondition``, which applies the inverse of M, lengths are in the
    norm of M. The results of both functions are only read. g, B and M are each
    taken in a unit of their own, so that no square overflows.
    """
    g_unit = ranks.norm(g)
    if g_unit == 0:
        return Truncation(np.zeros(len(g)), 0.0, 0)
    r, p = g / g_unit, np.zeros(len(g))
    z, m_unit = _preconditioned(r, precondition, ranks)
    d = -z / m_unit
    radius *= math.sqrt(m_unit)
    # M p and M d follow recurrences of their own, so M itself is never needed.
    Mp, Md = (p, d) if precondition is None else (p.copy(), -r)
    rz, pp, value, b_unit = 1.0, 0.0, 0.0, 0.0
    for iteration in range(1, maxiter + 1):
        Bd = times(d)
        b_unit = b_unit or ranks.norm(Bd) or 1.0
        curvature, pd, dd = ranks.totals(d.dot(Bd), p.dot(Md), d.dot(Md))
        p_unit = g_unit / b_unit
        alpha = rz / (curvature / b_unit) if curvature > 0 else math.inf
        reach = math.sqrt(max(pp + alpha * (2 * pd + alpha * dd), 0.0))
        if not reach * p_unit < radius:
            # From here on, lengths are in units of the radius.
            share = p_unit / radius if pp else 0.0
            ahead, room = share * pd / math.sqrt(dd), max(1 - share * share * pp, 0.0)
            t = (math.sqrt(ahead * ahead + room) - ahead) / math.sqrt(dd)
            step = share * p + t * d
            M_step = step if precondition is None else share * Mp + t * Md
            step *= radius / math.sqrt(ranks.dot(step, M_step))
            t *= radius
            last = t * (t * curvature / 2 - g_unit * rz)
            value = value * g_unit * p_unit if pp else 0.0
            return Truncation(step, value + last, iteration, True)
        pp, value = reach * reach, value - alpha * rz / 2
        kernels.add_scaled(p, alpha, d)
        kernels.add_scaled(r, alpha / b_unit, Bd)
        z, following = _preconditioned(r, precondition, ranks)
        beta, rz = following / m_unit / rz, following / m_unit
        if rz <= rtol * rtol:
            break
        kernels.turn(d, beta, z if precondition is None else z / m_unit)
        if precondition is not None:
            kernels.add_scaled(Mp, alpha, Md)
            kernels.turn(Md, beta, r)
    p *= p_unit
    return Truncation(p, value * g_unit * p_unit, iteration, False, rz <= rtol * rtol)


def _preconditioned(
    r: Array, precondition: Product | None, ranks: Ranks
) -> tuple[Array, float]:
    z = r if precondition is None else precondition(r)
    rz = ranks.total(float(r.dot(z)))
    if rz <= 0 and precondition is not None and ranks.norm(r) > 0:
        raise ValueError(
            "preconditioner is not positive definite; pass a symmetric positive "
            "definite approximation of the inverse of B."
        )
    return z, rz
