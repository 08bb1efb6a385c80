"""Checks the ``model`` argument of an optimizer, and builds an operator from it.

The argument may be a subclass of ``CompactQuasiNewton``, an instance of one, or a factory
that is called with n. The optimizer always gets an operator that nobody else holds.
"""

import functools
import inspect
import traceback
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

from trsub import _checks, _signatures
from trsub.operators.compact import engine_of, move_to
from trsub.operators.quasi_newton import CompactQuasiNewton
from trsub.space import NUMPY, Library, Ranks
from trsub.updates.gamma import FixedGamma, GammaRule

#: An instance, or a class or other factory that is called with n.
Model: TypeAlias = CompactQuasiNewton | Callable[..., CompactQuasiNewton]

# This was the default of ``memory`` in release 0.1, which accepted it together with an
# instance of any memory. That combination therefore gives a warning, not an error.
_FORMER_DEFAULT_MEMORY = 10


def operator_from_model(
    model: Any,
    memory: int | None,
    n: int,
    ranks: Ranks,
    gamma: Any = None,
    *,
    default_memory: int = 10,
    library: Library = NUMPY,
) -> CompactQuasiNewton:
    """Return a new operator for a descent method, or a copy of an instance.

    ``memory`` and ``gamma`` are None unless the user gave them. It is an error
    if they contradict what an instance or a factory has fixed. Unless it has a gamma
    rule of its own, the result uses its class's ``descent_gamma``. It is moved to
    ``library`` afterwards, so a subclass's constructor need not accept ``xp``.
    """
    with ranks.raising_on_all_ranks():
        check_model(model)
        memory = None if memory is None else _checks.count("memory", memory)
    if isinstance(model, CompactQuasiNewton):
        B = model
    else:
        B = call_factory(model, n, memory, gamma, ranks.comm, default_memory)
    with ranks.raising_on_all_ranks():
        _check_size(B, n, ranks)
        if not _is_quasi_newton_class(model):
            check_settings(B, memory, gamma)
    # Only a class is sure to give a new object. A factory may return one that it keeps.
    function, _ = _unwrap_partials(model)
    if not _is_quasi_newton_class(function):
        B = B.copy()
    engine = engine_of(B)
    engine.given_rule = engine.given_rule or _descent_rule(B)
    move_to(B, library)
    return B


def _descent_rule(B: CompactQuasiNewton) -> GammaRule | None:
    """Return B's ``descent_gamma``, unless a subclass has since set ``default_gamma``."""
    for owner in (B, *type(B).__mro__):
        if "descent_gamma" in vars(owner):
            return B.descent_gamma
        if "default_gamma" in vars(owner):
            break
    return None


def check_model(model: Any) -> None:
    """Raise unless ``model`` is a quasi-Newton class, an instance, or a factory."""
    # Every LinearOperator is callable, but it is not a factory.
    is_factory = callable(model) and not (
        isinstance(model, type) or hasattr(model, "matvec")
    )
    is_instance = isinstance(model, CompactQuasiNewton)
    is_wrapper = isinstance(getattr(model, "model", None), CompactQuasiNewton)
    if is_wrapper and not (is_factory or is_instance):
        raise TypeError(
            f"model is {model!r}, which wraps a quasi-Newton operator; pass its type as "
            "model, and to minimize the inverse of its initial matrix as preconditioner."
        )
    if not (is_factory or is_instance or _is_quasi_newton_class(model)):
        raise TypeError(
            f"model is {model!r}; pass a subclass of CompactQuasiNewton such as "
            "trsub.LBFGS, an instance of one, or a function of n that makes one."
        )


def call_factory(
    factory: Callable[..., Any],
    n: int,
    memory: int | None,
    gamma: Any,
    comm: Any = None,
    default_memory: int = 10,
) -> CompactQuasiNewton:
    """Return ``factory(n, ...)``, with those settings that it accepts and leaves open.

    A setting that is None is left out, unless the factory requires it. A class is always
    given a memory. Keywords that a ``functools.partial`` has fixed are not overridden.
    """
    function, fixed = _unwrap_partials(factory)
    settings = {"memory": memory, "gamma": gamma, "comm": comm}
    given = {name: value for name, value in settings.items() if value is not None}
    if _is_quasi_newton_class(function):
        given.setdefault("memory", default_memory)
    else:
        defaults = {"memory": default_memory, "gamma": None, "comm": None}
        given = _matched_to_signature(factory, given, defaults)
    B = factory(n, **{name: given[name] for name in given.keys() - fixed})
    if not isinstance(B, CompactQuasiNewton):
        raise TypeError(
            f"model returned {B!r}; a factory must return an instance of a subclass "
            "of CompactQuasiNewton, such as trsub.LBFGS(n)."
        )
    return B


def _matched_to_signature(
    factory: Callable[..., Any], given: dict[str, Any], defaults: dict[str, Any]
) -> dict[str, Any]:
    """Return the given keywords that a factory accepts, and defaults that it requires."""
    parameters = _signatures.parameters(factory)
    accepts_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    keywords = {name: given[name] for name in given if accepts_any or name in parameters}
    for name in defaults.keys() & parameters:
        if parameters[name].default is inspect.Parameter.empty:
            keywords.setdefault(name, defaults[name])
    return keywords


def _is_quasi_newton_class(model: Any) -> bool:
    return isinstance(model, type) and issubclass(model, CompactQuasiNewton)


def _unwrap_partials(model: Any) -> tuple[Any, set[str]]:
    """Return the function inside any partials, and the keywords that they fix."""
    fixed: set[str] = set()
    while isinstance(model, functools.partial):
        fixed |= {name for name, value in model.keywords.items() if value is not None}
        model = model.func
    return model, fixed


def _check_size(B: CompactQuasiNewton, n: int, ranks: Ranks) -> None:
    size = Ranks(B.comm).size
    if B.shape[0] != n or size != ranks.size:
        raise ValueError(
            f"model has {B.shape[0]} rows on each of {size} rank(s), "
            f"but x0 has {n} entries on each of {ranks.size}; build it to match, or "
            "pass its class."
        )


def check_settings(B: CompactQuasiNewton, memory: int | None, gamma: Any) -> None:
    """Raise if a memory or gamma that the user gave is not that of B."""
    if memory not in (None, B.memory):
        message = (
            f"memory is {memory}, but model has its own memory of {B.memory}; leave "
            "memory out, or pass the class."
        )
        if memory != _FORMER_DEFAULT_MEMORY:
            raise ValueError(message)
        warnings.warn(
            f"{message} The model's own is used.", stacklevel=_user_stacklevel()
        )
    rule = gamma if isinstance(gamma, GammaRule | None) else FixedGamma(gamma)
    if rule not in (None, B.gamma_rule):
        raise ValueError(
            f"gamma is {gamma!r}, but model has its own gamma, {B.gamma_rule!r}; leave "
            "gamma out, or pass the class."
        )


def _user_stacklevel() -> int:
    """Return the ``stacklevel`` of the first stack frame outside the package."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()))
    modules = (
        (level, frame.f_globals.get("__name__", "")) for level, (frame, _) in frames
    )
    return next((level for level, name in modules if not name.startswith("trsub.")), 1)
