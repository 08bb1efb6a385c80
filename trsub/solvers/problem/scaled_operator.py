"""Scaled products with B, a limit on their number, and estimates that use only products.

The sizes of B's rows come from stochastic equilibration: Bradley and Murray,
"Matrix-free approximate equilibration", arXiv:1110.2805.
"""

import math
from functools import cached_property

import numpy as np

from trsub._checks import Array
from trsub.solvers.linalg.lanczos import Product, random_direction
from trsub.solvers.problem.operand import Operand
from trsub.space import Space, Vector

# To form a matrix-free B is to compute its entries from n products, so that it can be
# factored. Up to this n, B may be formed at any time.
_MAX_SIZE_TO_FORM_AT_ONCE = 300
# Above this n, B is never formed.
_MAX_SIZE_TO_FORM = 3000
# Between those sizes, B may be formed after this multiple of n products. In exact
# arithmetic, a Krylov method would have finished after n.
_PRODUCTS_PER_VARIABLE_BEFORE_FORMING = 5
# The number of random products in each round of equilibration.
_PROBES_PER_ROUND = 6
# The maximum number of rounds. Each takes the square root of the remaining ratio between
# the norms of the rows.
_EQUILIBRATION_ROUNDS = 8
# Equilibration stops once the norms of the rows differ by less than this factor.
_EQUILIBRATED_RATIO = 10
_EQUILIBRATION_SEED = 0x7125C
# A departure from linearity of up to this number of machine epsilons is only rounding.
_ROUNDING_IN_EPSILONS = 16
_LINEARITY_SEED = 2**32


class OutOfProducts(Exception):
    """Raised when a product with B would exceed ``max_matvecs``."""


class ScaledOperator:
    """The operator ``B / unit``, with at most ``max_matvecs`` products.

    Attributes
    ----------
    noise : float
        The relative error of a product, if it was measured and exceeds rounding; else 0.
    """

    def __init__(self, B: Operand, unit: float, max_matvecs: float) -> None:
        self.B, self.ranks, self.unit = B, B.ranks, unit
        self.max_matvecs = max_matvecs
        self.dimension = B.space.dimension
        self.noise = 0.0

    @property
    def precision(self) -> float:
        """The relative error of a product."""
        return max(self.type_precision, self.noise)

    @property
    def type_precision(self) -> float:
        """The machine epsilon of the user's products."""
        return self.B.original.precision

    @property
    def products_left(self) -> int:
        """The number of products that remain, with one reserved for the final value."""
        return int(min(self.max_matvecs - self.B.matvecs - 1, 2**31))

    @property
    def products_before_forming(self) -> float:
        """The number of products after which B may be formed; inf if it never may."""
        n = self.B.n
        is_local_numpy = self.ranks.size == 1 and self.B.space.library.is_numpy
        if not is_local_numpy or n > _MAX_SIZE_TO_FORM:
            return math.inf
        if n <= _MAX_SIZE_TO_FORM_AT_ONCE:
            return 0
        return _PRODUCTS_PER_VARIABLE_BEFORE_FORMING * n

    @property
    def may_form_matrix(self) -> bool:
        """Whether the entries of B may now be computed from n products."""
        return self.B.matvecs >= self.products_before_forming

    def times(self, v: Array) -> Array:
        """Return ``B v / unit`` as a new array, or raise ``OutOfProducts``."""
        if self.products_left <= 0:
            raise OutOfProducts
        return self.unbudgeted_times(v)

    def unbudgeted_times(self, v: Array) -> Array:
        """Return ``B v / unit``, even if no products remain."""
        if not self.noise:
            return self.B.borrow_product(v) / self.unit
        # Finite differences are accurate only for vectors of moderate length.
        norm = self.B.norm(v) or 1.0
        return self.B.borrow_product(v / norm) / self.unit * norm

    def nonlinearity(self, times: Product, size: float) -> float:
        """Return the relative error of ``times``, or 0 if that is only rounding.

        The error is the departure from linearity in three products with random vectors,
        divided by ``size``, which estimates the norm of the operator.
        """
        u, v = (random_direction(self.B.space, _LINEARITY_SEED + k) for k in (0, 1))
        error = 0.6 * times(u) + 0.7 * times(v) + times(-0.6 * u - 0.7 * v)
        relative_error = self.B.norm(error) / size if size else 0.0
        rounding = _ROUNDING_IN_EPSILONS * self.B.space.epsilon()
        return relative_error if relative_error > rounding else 0.0

    @cached_property
    def row_sizes(self) -> Vector:
        """A vector w for which the rows of ``B / sqrt(w w')`` have about unit length.

        For a positive definite B, w is roughly the diagonal. If B is an explicit matrix,
        the absolute values of its diagonal are used.
        """
        if self.B.matrix is not None:
            return np.asarray(np.abs(self.B.matrix.diagonal()) / self.unit)
        space = self.B.space
        n, rng = space.n, space.generator(_EQUILIBRATION_SEED)
        sizes = space.full(1.0)
        for _ in range(_EQUILIBRATION_ROUNDS):
            # For a random vector with entries of size about 1, the root mean square of
            # an entry of the product estimates the norm of that row.
            scale = inverse_root(space, sizes)
            norms = space.full(0.0)
            for _ in range(_PROBES_PER_ROUND):
                probe = rng.uniform(0.5, 1.5, n) * rng.choice([-1.0, 1.0], n)
                norms = space.xp.hypot(norms, self.times(scale * space.upload(probe)))
            norms *= scale / math.sqrt(_PROBES_PER_ROUND)
            sizes *= norms
            if self.largest_to_smallest_ratio(norms) < _EQUILIBRATED_RATIO:
                break
        return sizes

    def largest_to_smallest_ratio(self, sizes: Vector) -> float:
        """Return the largest entry of ``sizes`` divided by the smallest positive one."""
        space = self.B.space
        largest_inverse_root, largest = space.max_norms(inverse_root(space, sizes), sizes)
        return largest * largest_inverse_root * largest_inverse_root


def inverse_root(space: Space, sizes: Vector) -> Vector:
    """Return ``1/sqrt(sizes)``, but 0 where a size is 0."""
    xp = space.xp
    return 1 / xp.sqrt(xp.where(sizes > 0, sizes, space.upload(math.inf)))
