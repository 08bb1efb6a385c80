"""What every quasi-Newton type must do, as a check that users can run."""

import copy
from collections.abc import Callable

import numpy as np

from trsub._checks import Array
from trsub.operators.models import Model, call_factory, check_model
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.solvers.certificate.conditions import certify
from trsub.solvers.obs import OBS
from trsub.testing._require import require
from trsub.updates.window import OutsideSpan

Formula = Callable[[Array, Array, Array], Array]
Factory = Callable[..., CompactQuasiNewton]

_N, _MEMORY, _GAMMA = 24, 4, 0.7
_TOLERANCE = 1e-7


def _close(actual: Array, expected: Array) -> bool:
    error = np.abs(actual - expected).max()
    return bool(error <= _TOLERANCE * np.abs(expected).max())


def _pairs(rng: np.random.Generator, n: int, m: int) -> list[tuple[Array, Array]]:
    """Return pairs of positive curvature that no single matrix explains."""
    steps = rng.standard_normal((m, n))
    return [(s, s * rng.uniform(1, 6, n)) for s in steps]


def _resizable(model: Model) -> Factory:
    """Return a factory that obeys n, memory and gamma, whatever ``model`` fixes."""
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


def _fed(B: CompactQuasiNewton, pairs: list[tuple[Array, Array]]) -> CompactQuasiNewton:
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
    """Check a subclass of ``CompactQuasiNewton``; raise AssertionError on a fault.

    Parameters
    ----------
    model : type, instance or factory
        As for :func:`~trsub.minimize`. The type is checked with the model's own
        parameters, but with a size, memory and gamma of the check's choosing.
    formula : callable, optional
        ``formula(B, s, y)`` returns the textbook update of a dense B, which is
        then compared too. Without it, the subclass's own hooks run on dense
        matrices in their true units, which finds hooks that depend on coordinates
        or units.
    secant : bool, default True
        Whether ``B @ s`` must equal y after an update. Damped types pass False.
    seed : int, default 0

    Examples
    --------
    >>> import trsub, trsub.testing
    >>> trsub.testing.check_quasi_newton(trsub.LBFGS)
    """
    check_model(model)
    model = _resizable(model)
    rng = np.random.default_rng(seed)
    for n, gamma in [(_N, _GAMMA), (_N, None), (2, _GAMMA)]:
        B = model(n, memory=_MEMORY, gamma=gamma)
        pairs = _pairs(rng, n, 4 * _MEMORY)
        stored = 0
        for s, y in pairs:
            before = B.todense()
            if not _updated(B, s, y):
                require(np.array_equal(B.todense(), before), "A skipped pair changed B.")
                continue
            stored += 1
            _check_recursion(B, formula)
            require(
                not secant or _close(B @ s, y),
                "B @ s differs from y after update(s, y): check correction, or "
                "pass secant=False if the type is damped.",
            )
        require(stored, "admits refuses every pair, though all have s'y > 0.")
        g = rng.standard_normal(n)
        require(certify(B, g, 0.3, OBS().solve(B, g, 0.3)), "OBS fails on this B.")
        _check_state(B, model(n, memory=_MEMORY, gamma=gamma), pairs)
    _check_degenerate_pairs(model, rng)
    _check_units(model, rng)


def _updated(B: CompactQuasiNewton, s: Array, y: Array) -> bool:
    try:
        return B.update(s, y)
    except OutsideSpan as error:
        raise AssertionError(str(error)) from error


def _check_recursion(B: CompactQuasiNewton, formula: Formula | None) -> None:
    S, Y = B.pairs()
    lengths = np.linalg.norm(S, axis=0)
    S, Y = S / lengths, Y / lengths  # as the hooks are promised
    own = textbook = B.gamma * np.eye(len(S))
    for j, (s, y) in enumerate(zip(S.T, Y.T, strict=True)):
        own = own + B.correction(own, s, y, S[:, :j])
        require(_close(own, own.T), "correction is not symmetric.")
        textbook = own if formula is None else formula(textbook, s, y)
    require(
        _close(B.todense(), own),
        "correction gives another B on dense matrices: it must be built from B, s, y "
        "and earlier alone, lie in their span, and not depend on units.",
    )
    require(_close(B.todense(), textbook), "B differs from the given formula.")


def _check_state(
    used: CompactQuasiNewton, new: CompactQuasiNewton, pairs: list[tuple[Array, Array]]
) -> None:
    before = used.todense()
    twin = copy.copy(used)
    used.reset()
    require(np.array_equal(twin.todense(), before), "A copy shares its state.")
    require(
        np.array_equal(_fed(used, pairs).todense(), _fed(new, pairs).todense()),
        "After reset, the same pairs give another B: the hooks must keep no state.",
    )


def _check_degenerate_pairs(model: Factory, rng: np.random.Generator) -> None:
    ((s, y),) = _pairs(rng, _N, 1)
    B = model(_N, memory=_MEMORY, gamma=_GAMMA)
    across = y - s * (s @ y) / (s @ s)
    cases = {
        "a first pair": (s, y),
        "a repeated pair": (s, y),
        "y = 0": (across, 0 * y),
        "s = 0": (0 * s, y),
        "s'y = 0": (s, across),
    }
    for name, pair in cases.items():
        try:
            with np.errstate(all="ignore"):
                B.update(*pair)
            size = np.abs(B.todense()).max()
        except (ValueError, ArithmeticError):
            size = np.inf
        require(size < 1e10, f"B blows up on {name}: admits must refuse it.")


def _check_units(model: Factory, rng: np.random.Generator) -> None:
    pairs = _pairs(rng, _N, _MEMORY)
    plain = _fed(model(_N, memory=_MEMORY, gamma=None), pairs).todense()
    for f_unit, x_unit in [(1e60, 1e-60), (1e-60, 1e60), (3.0, 0.7)]:
        scaled = [(s * x_unit, y * (f_unit / x_unit)) for s, y in pairs]
        B = _fed(model(_N, memory=_MEMORY, gamma=None), scaled)
        require(
            _close(B.todense() * (x_unit**2 / f_unit), plain),
            "B depends on the units of f or x: compare ratios in admits.",
        )
