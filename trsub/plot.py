"""Plots of subproblems and of runs. They need matplotlib, the ``plot`` extra."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from trsub._checks import EPS, Array
from trsub.solvers.least_squares.solution import LeastSquaresSolution
from trsub.solvers.linalg import lanczos
from trsub.solvers.matrix_free.ssm import SSM
from trsub.solvers.obs import DiagonalProblem, solve_diagonal
from trsub.solvers.problem import arguments
from trsub.solvers.problem.operand import Operand

__all__ = ["history", "l_curve", "secular"]

# A B without a known spectrum is diagonalized up to this size.
_FULL_EIGENDECOMPOSITION_LIMIT = 2000
# A larger B is projected onto the solution and this number of Krylov vectors.
_KRYLOV_VECTORS = 30
# The secular function is drawn through this number of points, and through its poles.
_GRID_POINTS = 1500
# At most this number of poles is marked, starting from the right.
_MAX_MARKED_POLES = 40
# A component of g below this fraction of ||g|| is taken for a rounding error. Its pole
# would be too narrow to see.
_NEGLIGIBLE_COMPONENT = 1e-11
# The annotations of an L-curve are this fraction of the curve's extent apart.
_ANNOTATION_SPACING = 0.2
# A logarithmic axis gets plain numbers if its limits have a ratio below this.
_RATIO_FOR_PLAIN_LABELS = 100
# Those numbers are evenly spaced if the ratio is below this.
_RATIO_FOR_EVEN_TICKS = 6


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib; install it, or trsub with its 'plot' extra."
        ) from error
    return plt


def _diagonal_form(B: Operand, g: Array, radius: float) -> tuple[DiagonalProblem, bool]:
    """Return the problem in an eigenbasis, and False if B had to be projected first."""
    if B.has_spectrum:
        spectrum = B.spectrum()
        return DiagonalProblem.of(spectrum, spectrum.split(g, "g"), radius), True
    if B.ranks.size > 1:
        raise ValueError("B is matrix-free and split over ranks; plot it on one rank.")
    if not np.isfinite(g).all():
        raise ValueError("g contains NaN or inf; pass a finite gradient.")
    if B.n <= _FULL_EIGENDECOMPOSITION_LIMIT:
        V = np.eye(B.n)
    else:
        # The subspace contains the solution, so that the projected problem has the same
        # multiplier as the whole problem.
        random_vector = lanczos.random_direction(B.space, 0)
        vectors = [SSM().find_step(B, g, radius).step]
        start = g / B.norm(g) if g.any() else random_vector
        vectors += lanczos.krylov_vectors(B.__matmul__, start, B.space, _KRYLOV_VECTORS)
        V = np.linalg.qr(np.array(vectors).T)[0].T
    values, eigenvectors = np.linalg.eigh(np.array([B @ v for v in V]) @ V.T)
    return DiagonalProblem(values, V @ g @ eigenvectors, radius), len(V) == B.n


def secular(B: Any, g: Any, radius: float, ax: Any = None) -> Any:
    """Draw the secular function with its poles, Newton's iterates and the solution.

    The function is ``radius/||p(sigma)|| - 1``, where ``(B + sigma*I) p(sigma) = -g``.
    That is the secular function of Brust, Erway and Marcia, times the radius. It is -1
    at each pole of ``p(sigma)``. In the shaded range, sigma is negative or
    ``B + sigma*I`` has a negative eigenvalue, so the solution cannot lie there.

    Parameters
    ----------
    B, g, radius
        As for :func:`trsub.solve`. If B has no spectrum and n is above 2000, the
        plot shows the problem in a small subspace that contains the solution.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    trsub.OBS : Solves the secular equation.
    """
    plt = _pyplot()
    operand, flat_g, radius = arguments.checked(B, g, radius, None)
    if radius == 0:
        raise ValueError(
            "radius is 0, which has no secular function; pass a positive one."
        )
    problem, is_whole_problem = _diagonal_form(operand, flat_g, radius)
    found = solve_diagonal(problem)
    values, coordinates = problem.values, problem.coordinates
    visible = np.abs(coordinates) > _NEGLIGIBLE_COMPONENT * problem.gradient_norm

    def phi(sigma: Array) -> Array:
        with np.errstate(all="ignore"):
            steps = coordinates[visible] / radius / (values[visible] + sigma[:, None])
            return np.asarray(1 / np.linalg.norm(steps, axis=1) - 1)

    poles = -np.unique(values[visible])
    # The range of sigma contains zero, the poles and the solution, with some margin.
    scale = max(found.multiplier, float(np.abs(values).max())) or 1.0
    left = max(min(poles.min(initial=0.0), 0.0), -2 * scale) - 0.1 * scale
    right = max(1.5 * found.multiplier, 0.3 * scale)
    poles = poles[poles > left][:_MAX_MARKED_POLES]
    grid = np.sort(np.concatenate([np.linspace(left, right, _GRID_POINTS), poles]))

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.axvspan(left, problem.least_multiplier, color="0.92")
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.plot(grid, phi(grid), label="secular function")
    pole_label = "poles" if is_whole_problem else "Ritz poles"
    ax.plot(poles, -np.ones(len(poles)), "kx", label=pole_label)
    if len(found.iterates) > 1:
        iterates = np.array(found.iterates)
        ax.plot(iterates, phi(iterates), "o", color="C1", label="Newton iterates")
    height = float(np.nan_to_num(phi(np.array([found.multiplier]))[0], posinf=0.0))
    if found.multiplier > problem.least_multiplier:
        # The multiplier is a root, so a negative height can only be a numerical error.
        height = max(height, 0.0)
    ax.plot(found.multiplier, height, "*", color="C3", markersize=13, label="solution")
    ax.set_xlim(left, right)
    ax.set_ylim(-1.15, max(1.0, 1.5 * height))
    ax.set(xlabel=r"multiplier $\sigma$", ylabel=r"radius$\,/\,\|p(\sigma)\| - 1$")
    ax.set_title(str(found.case).replace("_", " "))
    ax.legend(loc="upper left", fontsize="small")
    return ax


def l_curve(
    solutions: Sequence[LeastSquaresSolution], ax: Any = None, label: str | None = None
) -> Any:
    """Draw ``||x||`` against ``||A x - b||``, with the multipliers of some points.

    At the corner, the norm starts to grow while the residual hardly decreases. That
    point is a common choice when the noise level is not known. A cross marks a point
    that did not converge.

    Parameters
    ----------
    solutions : sequence of LeastSquaresSolution
        From :func:`trsub.solve_least_squares` with several radii or residuals, in any
        order. The axes are logarithmic, so solutions with a zero norm or a zero
        residual are left out.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.
    label : str, optional
        The curve's name in a legend.

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    trsub.solve_least_squares : Computes the solutions.
    """
    plt = _pyplot()
    given = list(solutions) if isinstance(solutions, Iterable) else []
    if not given or not all(isinstance(s, LeastSquaresSolution) for s in given):
        raise TypeError(
            "solutions is not a list of results of solve_least_squares; call that "
            "function with a sequence of radii or residuals."
        )
    shown = [s for s in given if s.step_norm > 0 and s.residual_norm > 0]
    shown.sort(key=lambda s: s.step_norm)
    points = np.array([(s.residual_norm, s.step_norm) for s in shown]).reshape(-1, 2)

    ax = ax or plt.subplots(layout="constrained")[1]
    ax.loglog(*points.T, ".-", label=label)
    if failed := [i for i, s in enumerate(shown) if not s.converged]:
        ax.loglog(*points[failed].T, "kx", label="not converged")
    for i in _well_separated(np.log(points)):
        note = rf"$\sigma$ = {shown[i].multiplier:.2g}"
        ax.annotate(note, points[i], (4, 4), textcoords="offset points", fontsize="small")
    ax.margins(0.2, 0.08)
    _use_plain_labels(ax.xaxis, *ax.get_xlim())
    _use_plain_labels(ax.yaxis, *ax.get_ylim())
    ax.set(xlabel=r"$\|Ax - b\|$", ylabel=r"$\|x\|$")
    if label or failed:
        ax.legend(fontsize="small")
    return ax


def _use_plain_labels(axis: Any, low: float, high: float) -> None:
    """Label a logarithmic axis with plain numbers if its range is narrow.

    The default labels, which are multiples of powers of 10, would overlap there.
    """
    if high < _RATIO_FOR_PLAIN_LABELS * low:
        from matplotlib import ticker

        if high < _RATIO_FOR_EVEN_TICKS * low:
            axis.set_major_locator(ticker.AutoLocator())
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _well_separated(points: Array) -> list[int]:
    """Return the indices of points on a curve that are far enough apart to annotate."""
    if len(points) == 0:
        return []
    points = points / np.maximum(np.ptp(points, axis=0), EPS)
    chosen = [0]
    for i, point in enumerate(points):
        if np.linalg.norm(point - points[chosen[-1]]) > _ANNOTATION_SPACING:
            chosen.append(i)
    return chosen


def history(result: Any, axes: Any = None, label: str | None = None) -> Any:
    """Draw f, max|g| and the radius against the number of evaluations in a run.

    Parameters
    ----------
    result : scipy.optimize.OptimizeResult
        From ``minimize(..., history=True)``.
    axes : sequence of three matplotlib.axes.Axes, optional
        To compare runs, pass the axes that an earlier call returned.
    label : str, optional
        The run's name in a legend.

    Returns
    -------
    sequence of three matplotlib.axes.Axes

    See Also
    --------
    trsub.minimize : Records the history if ``history=True``.
    """
    plt = _pyplot()
    record = getattr(result, "history", None)
    if record is None:
        raise ValueError("result has no history; call minimize with history=True.")
    if axes is None:
        axes = plt.subplots(1, 3, figsize=(9, 3), sharex=True, layout="constrained")[1]
    curves = {
        "f above its last value": record["fun"] - record["fun"][-1],
        "max |g|": record["optimality"],
        "radius": record["radius"],
    }
    for ax, (title, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(record["nfev"], np.where(curve > 0, curve, np.nan), label=label)
        if np.any(curve > 0):
            ax.set_yscale("log")
        ax.set(xlabel="evaluations", title=title)
    if label:
        axes[0].legend(fontsize="x-small")
    return axes
