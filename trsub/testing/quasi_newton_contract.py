"""What every quasi-Newton type must do, as a check that users can run."""

import contextlib
import copy
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from trsub._checks import EPS, Array
from trsub.operators.models import Model, call_factory, check_model
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.solvers.certificate.conditions import certify
from trsub.solvers.obs import OBS
from trsub.testing._require import require
from trsub.updates.window import OutsideSpan

Formula = Callable[[Array, Array, Array], Array]
Factory = Callable[..., CompactQuasiNewton]

# The size, memory and gamma of the matrices that are checked.
_N, _MEMORY, _GAMMA = 24, 4, 0.7
# Two arrays agree if they differ by at most this fraction of the largest entry.
_TOLERANCE = 1e-7
# The radius of the subproblem that OBS must solve with each matrix.
_RADIUS = 0.3
# The pairs have entries of order 1, so an entry of B this large is due to a breakdown.
_LARGEST_ENTRY = 1e10
# A threshold of admits on s'y is sought between 2**-this and 2**this, by this number of
# bisections of the exponent. They locate that exponent to within 0.001.
_THRESHOLD_EXPONENT_RANGE, _BISECTIONS = 200, 20
# Two exponents of thresholds, or two powers of the step's length, are equal within this.
_EXPONENT_TOLERANCE = 0.01


def _is_close(actual: Array, expected: Array) -> bool:
    error = np.abs(actual - expected).max()
    return bool(error <= _TOLERANCE * np.abs(expected).max())


def _random_pairs(rng: np.random.Generator, n: int, m: int) -> list[tuple[Array, Array]]:
    """Return m pairs (s, y) with s'y > 0, each from a different diagonal Hessian."""
    steps = rng.standard_normal((m, n))
    return [(s, s * rng.uniform(1, 6, n)) for s in steps]


def _factory_for(model: Model) -> Factory:
    """Return a factory whose n, memory and gamma override those of ``model``."""
    if isinstance(model, type):
        return model

    def make(n: int, memory: int, gamma: float | None) -> CompactQuasiNewton:
        if isinstance(model, CompactQuasiNewton):
            B = model.copy()
        else:
            B = call_factory(model, n, memory, gamma).copy()
        CompactQuasiNewton.__init__(B, n, memory, gamma)
        return B

    return make


def _updated_with(
    B: CompactQuasiNewton, pairs: list[tuple[Array, Array]]
) -> CompactQuasiNewton:
    """Update B in place with each pair, and return B."""
    for s, y in pairs:
        B.update(s, y)
    return B


def check_quasi_newton(
    model: Model,
    formula: Formula | None = None,
    *,
    secant: bool = True,
    seed: int = 0,
) -> None:
    """Check a subclass of ``CompactQuasiNewton``; raise AssertionError if it fails.

    Parameters
    ----------
    model : type, instance or factory
        As for :func:`~trsub.minimize`. The type is checked with the model's own
        parameters, but with a size, memory and gamma of the check's choosing.
    formula : callable, optional
        ``formula(B, s, y)`` returns the textbook update of a dense B, which the
        model must then match. With or without a formula, the subclass's own hooks
        are also run on dense, unscaled matrices. That detects hooks that depend on
        the coordinates or the units.
    secant : bool, default True
        Whether ``B @ s`` must equal y after an update. Damped types pass False.
    seed : int, default 0

    See Also
    --------
    trsub.CompactQuasiNewton : The hooks, and how their arguments are scaled.
    check_solver : The same for a subproblem solver.

    Examples
    --------
    >>> import trsub, trsub.testing
    >>> trsub.testing.check_quasi_newton(trsub.LBFGS)
    """
    check_model(model)
    model = _factory_for(model)
    rng = np.random.default_rng(seed)
    for n, gamma in [(_N, _GAMMA), (_N, None), (2, _GAMMA)]:
        B = model(n, memory=_MEMORY, gamma=gamma)
        pairs = _random_pairs(rng, n, 4 * _MEMORY)
        stored_pairs = 0
        for s, y in pairs:
            before = B.todense()
            if not _checked_update(B, s, y):
                require(np.array_equal(B.todense(), before), "A skipped pair changed B.")
                continue
            stored_pairs += 1
            _check_recursion(B, formula)
            require(
                not secant or _is_close(B @ s, y),
                "B @ s differs from y after update(s, y): check correction, or "
                "pass secant=False if the type is damped.",
            )
        require(stored_pairs, "admits refuses every pair, though all have s'y > 0.")
        g = rng.standard_normal(n)
        solution = OBS().solve(B, g, _RADIUS)
        require(certify(B, g, _RADIUS, solution), "OBS fails on this B.")
        _check_copy_and_reset(B, model(n, memory=_MEMORY, gamma=gamma), pairs)
    _check_degenerate_pairs(model, rng)
    _check_units(model, rng)
    _check_step_length_is_not_used(model(_N, memory=_MEMORY, gamma=_GAMMA))


def _checked_update(B: CompactQuasiNewton, s: Array, y: Array) -> bool:
    """Update B with (s, y), and tell whether the pair was stored."""
    try:
        return B.update(s, y)
    except OutsideSpan as error:
        raise AssertionError(str(error)) from error


def _check_recursion(B: CompactQuasiNewton, formula: Formula | None) -> None:
    """Compare B with the dense matrices from ``correction`` and from ``formula``."""
    S, Y = B.pairs()
    lengths = np.linalg.norm(S, axis=0)
    S, Y = S / lengths, Y / lengths  # the hooks may assume that ||s|| = 1
    from_hook = from_formula = B.gamma * np.eye(len(S))
    for j, (s, y) in enumerate(zip(S.T, Y.T, strict=True)):
        from_hook = from_hook + B.correction(from_hook, s, y, S[:, :j])
        require(_is_close(from_hook, from_hook.T), "correction is not symmetric.")
        from_formula = from_hook if formula is None else formula(from_formula, s, y)
    # The gamma rule may have chosen another eigenvalue outside the span of the pairs.
    pair_directions = np.hstack([S, Y / np.maximum(np.abs(Y).max(axis=0), EPS)])
    outside = scipy.linalg.null_space(pair_directions.T) if S.size else S
    actual = B.todense() - (B.spectrum().gamma - B.gamma) * outside @ outside.T
    require(
        _is_close(actual, from_hook),
        "correction gives another B on dense matrices: it must be built from B, s, y "
        "and earlier alone, lie in their span, and not depend on units. If the type "
        "defines _compact_form_from_gram, that must give the same B.",
    )
    require(_is_close(actual, from_formula), "B differs from the given formula.")


def _check_copy_and_reset(
    used: CompactQuasiNewton, new: CompactQuasiNewton, pairs: list[tuple[Array, Array]]
) -> None:
    """Check that a copy is independent, and that a reset B acts like a new one."""
    before = used.todense()
    duplicate = copy.copy(used)
    used.reset()
    require(np.array_equal(duplicate.todense(), before), "A copy shares its state.")
    require(
        np.array_equal(
            _updated_with(used, pairs).todense(), _updated_with(new, pairs).todense()
        ),
        "After reset, the same pairs give another B: the hooks must keep no state.",
    )


def _check_degenerate_pairs(model: Factory, rng: np.random.Generator) -> None:
    """Check that B stays bounded after pairs that may cause a division by zero."""
    ((s, y),) = _random_pairs(rng, _N, 1)
    B = model(_N, memory=_MEMORY, gamma=_GAMMA)
    orthogonal_to_s = y - s * (s @ y) / (s @ s)
    cases = {
        "a first pair": (s, y),
        "a repeated pair": (s, y),
        "y = 0": (orthogonal_to_s, 0 * y),
        "s = 0": (0 * s, y),
        "s'y = 0": (s, orthogonal_to_s),
    }
    for name, pair in cases.items():
        try:
            with np.errstate(all="ignore"):
                B.update(*pair)
            largest_entry = np.abs(B.todense()).max()
        except (ValueError, ArithmeticError):
            largest_entry = np.inf
        require(
            largest_entry < _LARGEST_ENTRY,
            f"B blows up on {name}: admits must refuse it.",
        )


def _check_units(model: Factory, rng: np.random.Generator) -> None:
    """Check that scaling f and x multiplies B by ``f_unit / x_unit**2``."""
    pairs = _random_pairs(rng, _N, _MEMORY)
    unscaled = _updated_with(model(_N, memory=_MEMORY, gamma=None), pairs).todense()
    for f_unit, x_unit in [(1e60, 1e-60), (1e-60, 1e60), (3.0, 0.7)]:
        scaled = [(s * x_unit, y * (f_unit / x_unit)) for s, y in pairs]
        B = _updated_with(model(_N, memory=_MEMORY, gamma=None), scaled)
        require(
            _is_close(B.todense() * (x_unit**2 / f_unit), unscaled),
            "B depends on the units of f or x: compare ratios in admits.",
        )


def _check_step_length_is_not_used(B: CompactQuasiNewton) -> None:
    """Check that ``admits`` does not compare s'y with a power of ||s||.

    The power 2 is allowed, since ``s'y / s's`` does not change when a pair is scaled.
    """
    plain = _curvature_threshold(B, step_length=1.0, tangent=1.0)
    other_y = _curvature_threshold(B, step_length=1.0, tangent=8.0)
    # If the two differ, the threshold is on something other than s'y, such as ||y||.
    if not abs(plain - other_y) < _EXPONENT_TOLERANCE:
        return
    power = _curvature_threshold(B, step_length=2.0, tangent=1.0) - plain
    require(
        not (abs(power) > _EXPONENT_TOLERANCE and abs(power - 2) > _EXPONENT_TOLERANCE),
        f"admits compares s'y with the step's length to the power {power:.2g}, but it "
        "only ever sees steps of length 1, with y scaled to match. Compare ratios such "
        "as s'y / (||s|| ||y||), or test the true pair before you call update.",
    )


def _curvature_threshold(
    B: CompactQuasiNewton, step_length: float, tangent: float
) -> float:
    """Return log2 of the least s'y that B admits, or NaN if there is no such threshold.

    The small matrix and y are scaled together, as by a change of the units of f.
    ``tangent`` is that of the angle between s and y.
    """

    def admits(exponent: float) -> bool:
        size = 2.0**exponent / step_length
        s, y = np.array([step_length, 0.0]), size * np.array([1.0, tangent])
        return bool(B.admits(np.eye(2) * (_GAMMA * size / step_length), s, y))

    refused, admitted = (
        -float(_THRESHOLD_EXPONENT_RANGE),
        float(_THRESHOLD_EXPONENT_RANGE),
    )
    # A hook may rely on the scaling of its arguments, and fail on these.
    with (
        np.errstate(all="ignore"),
        contextlib.suppress(ArithmeticError, AssertionError, ValueError),
    ):
        if not admits(refused) and admits(admitted):
            for _ in range(_BISECTIONS):
                middle = (refused + admitted) / 2
                refused, admitted = (
                    (refused, middle) if admits(middle) else (middle, admitted)
                )
            return admitted
    return math.nan
