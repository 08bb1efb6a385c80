"""Classic large subproblems."""

from typing import Any

import attrs
import numpy as np
import scipy.fft
import scipy.sparse

from trsub import _checks
from trsub._checks import Array


@attrs.frozen(eq=False)
class Problem:
    """A subproblem: ``trsub.solve(problem.B, problem.g, problem.radius)``.

    Attributes
    ----------
    B : operator or matrix
    g : ndarray
    radius : float

    See Also
    --------
    paper_experiment, shifted_laplacian, deblurring : Return problems.
    """

    B: Any
    g: Array = attrs.field(repr=False)
    radius: float


@attrs.frozen(eq=False)
class Deblurring(Problem):
    """A :class:`Problem` whose step is a sharpened image.

    Attributes
    ----------
    blur : pylops.LinearOperator
        A, where ``B = A.H @ A`` and ``g = -A.H @ observed``.
    sharp, observed : ndarray
        The true image, and its blurred and noisy version.

    See Also
    --------
    deblurring : Returns an instance.
    """

    blur: Any
    sharp: Array = attrs.field(repr=False)
    observed: Array = attrs.field(repr=False)


def shifted_laplacian(side: int = 32, hard: bool = False, seed: int = 0) -> Problem:
    """Return the five-point Laplacian on a square grid, minus 5 times the identity.

    Parameters
    ----------
    side : int, default 32
        B is sparse and indefinite, with ``side**2`` rows.
    hard : bool, default False
        If True, g is orthogonal to the lowest eigenvector, and the radius is
        twice the smallest one that gives the hard case.
    seed : int, default 0

    See Also
    --------
    deblurring, paper_experiment : Other test problems.
    """
    side = _checks.count("side", side, least=2)
    tridiagonal = scipy.sparse.diags_array(
        [-1.0, -0.5, -1.0], offsets=[-1, 0, 1], shape=(side, side)
    )
    B = scipy.sparse.kronsum(tridiagonal, tridiagonal, format="csr")
    g = np.random.default_rng(seed).uniform(-1, 1, (side, side))
    radius = float(np.linalg.norm(g))
    if hard:
        # The sine transform gives the coordinates of g in the eigenvectors of B.
        coordinates = scipy.fft.dstn(g, type=1, norm="ortho")
        coordinates[0, 0] = 0
        g = scipy.fft.idstn(coordinates, type=1, norm="ortho")
        # Up to a constant, each eigenvalue of B is the sum of two of these values.
        values = -2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
        gaps_to_lowest = (values + values[:, None] - 2 * values[0]).ravel()
        radius = 2 * float(np.linalg.norm(coordinates.ravel()[1:] / gaps_to_lowest[1:]))
    return Problem(B, g.ravel(), radius)


def deblurring(side: int = 64, noise: float = 0.01, seed: int = 0) -> Deblurring:
    """Return the best fit to a blurred image among images of bounded norm.

    Parameters
    ----------
    side : int, default 64
        The image, and so g, has the shape ``(side, side)``; at least 16.
    noise : float, default 0.01
        The standard deviation of the noise; pixels lie between 0 and 1.
    seed : int, default 0

    See Also
    --------
    shifted_laplacian, paper_experiment : Other test problems.
    """
    import pylops

    side = _checks.count("side", side, least=16)
    row, column = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    ring = np.abs(np.hypot(row - 0.33, column - 0.35) - 0.17) < 0.05
    bars = (np.abs(row - 0.75) < 0.12) & (np.abs(column - 0.5) < 0.36)
    bars &= np.sin(16 * np.pi * column) > 0
    square = (np.abs(row - 0.3) < 0.14) & (np.abs(column - 0.76) < 0.1)
    sharp = 1.0 * ring + 0.8 * bars + 0.5 * square

    half = side // 10
    gaussian = np.exp(-0.5 * (np.arange(-half, half + 1) * 32 / side) ** 2)
    kernel = np.outer(gaussian, gaussian) / gaussian.sum() ** 2
    blur = pylops.signalprocessing.Convolve2D((side, side), kernel, offset=(half, half))
    errors = np.random.default_rng(seed).standard_normal((side, side))
    observed = blur @ sharp + _checks.nonnegative("noise", noise) * errors
    # The blur removes detail that cannot be recovered. If the radius were the norm of
    # the true image, amplified noise would take the place of that detail.
    radius = 0.88 * float(np.linalg.norm(sharp))
    return Deblurring(blur.H @ blur, -(blur.H @ observed), radius, blur, sharp, observed)
