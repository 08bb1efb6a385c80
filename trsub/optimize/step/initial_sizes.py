"""Guesses the units of the variables from the starting point.

If a start is (1, 1e-7, 1e-11), its entries are probably in different units. An unscaled
step would then change the smallest variable by many times its size. But a tiny entry may
also mean "about zero", as in a random start or in the tails of a smooth profile. The
gradient tells the two apart: a variable is in small units only if a change by its own
size matters to f. So, with F the larger of |f| and ``max|g_i x_i|``,

    size_i = 0.01 * F / |g_i|,    kept between |x_i| and max|x|.
"""

from trsub.optimize.step.region import Iterate
from trsub.space import Space, Vector

# A change of a variable matters if it changes f by this fraction of F.
_FRACTION_OF_F = 0.01
# The sizes are used only if they differ by this factor. The learned scaling finds
# smaller differences by itself, and more reliably.
_LEAST_RATIO = 1e3


def sizes_from_start(at: Iterate, space: Space) -> Vector | None:
    """Return a typical size for each variable, if the start shows very different ones."""
    xp = space.xp
    g = xp.abs(at.g if at.free is None else at.g * at.free)
    largest_x, largest_g, largest_term = space.max_norms(at.x, g, g * at.x)
    change = _FRACTION_OF_F * max(abs(at.f), largest_term)
    if not _LEAST_RATIO * change < largest_g * largest_x:
        return None
    sizes = xp.maximum(xp.abs(at.x), xp.minimum(change / g, space.full(largest_x)))
    least, most = space.extremes(sizes)
    return sizes if 0 < _LEAST_RATIO * least < most else None
