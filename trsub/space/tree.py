"""Pytrees: nested containers of arrays, such as a dictionary or an Equinox module.

Dictionaries, lists and tuples need no JAX. Any other container must be registered with
JAX. A leaf of a pytree is either a *variable*, which is optimized, or a *constant*, such
as a string, which is passed through. The variables are in the order of JAX's
``ravel_pytree``.
"""

import collections
import contextlib
import math
import numbers
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import attrs

# In a module (a neural network or a layer) of these libraries, Python numbers and integer
# arrays are settings or counters, and not variables.
_MODULE_LIBRARIES = {"equinox", "flax"}

#: The children of a container, by their keys, indices or field names.
Children: TypeAlias = dict[Hashable, Any]


@attrs.frozen(cache_hash=True)
class Leaf:
    """The position of one variable in the flat array, and its shape and type."""

    start: int
    shape: tuple[int, ...]
    is_single_precision: bool
    is_complex: bool

    @property
    def size(self) -> int:
        """The number of entries of the variable."""
        return math.prod(self.shape)

    def extract(self, xp: Any, flat: Any) -> Any:
        """Return the variable from the flat array, in its own type; possibly a view."""
        part = xp.reshape(flat[self.start : self.start + self.size], self.shape)
        if self.is_complex:
            dtype = xp.complex64 if self.is_single_precision else xp.complex128
        else:
            dtype = xp.float32 if self.is_single_precision else xp.float64
        # A flat array of integers, such as the mask of active bounds, keeps its type.
        if part.dtype == dtype or xp.isdtype(part.dtype, "integral"):
            return part
        if xp.isdtype(part.dtype, "complex floating") and not self.is_complex:
            part = xp.real(part)
        return xp.astype(part, dtype)


@attrs.frozen(eq=False)
class Tree:
    """The containers of a pytree and its constants, without its variables."""

    #: The children that are not constants, in the order of the flat array: a tree for a
    #: container, and None for a variable.
    _branches: dict[Hashable, "Tree | None"]
    #: All children in the container's order, with None in place of each of the branches.
    _constants: Children
    #: The container's class, or JAX's ``PyTreeDef`` of the container.
    _kind: Any

    @classmethod
    def of(cls, node: object, in_module: bool = False) -> "Tree | None":
        """Return the tree of a container, and None for anything else.

        ``in_module`` says that the node is inside a module of Equinox or Flax.
        """
        container = _children_and_kind(node)
        if container is None:
            return None
        children, kind = container
        in_module = in_module or _is_module(node)
        keys = list(children)
        # Before JAX 0.8, comparing a PyTreeDef with a type by == raises TypeError.
        if kind is dict or kind is collections.defaultdict:
            with contextlib.suppress(TypeError):  # for keys of several types
                keys = sorted(children)  # type: ignore[type-var]
        branches = {}
        for key in keys:
            tree = cls.of(children[key], in_module)
            if tree is not None or _is_variable(children[key], in_module):
                branches[key] = tree
        return cls(branches, children | dict.fromkeys(branches), kind)

    def parts(self, name: str, value: object) -> Iterator[tuple[str, Any]]:
        """Yield the path, such as ``name['a'][0]``, and the entry for each variable.

        ``value`` has the structure of this tree, with two exceptions. Where it has a leaf
        in place of a container, that leaf is yielded for every variable in the container.
        Where it lacks a key, None is yielded.
        """
        container = _children_and_kind(value)
        given = (
            dict.fromkeys(self._branches, value) if container is None else container[0]
        )
        if unknown := given.keys() - self._constants.keys():
            raise ValueError(
                f"{name} has the entry {min(map(repr, unknown))}, which x0 lacks; give "
                f"it the structure of x0, whose entries here are {list(self._constants)}."
            )
        for key, tree in self._branches.items():
            path, child = f"{name}[{key!r}]", given.get(key)
            if tree is None:
                yield path, child
            else:
                yield from tree.parts(path, child)

    def build(self, variables: Iterable[Any]) -> Any:
        """Return the pytree, taking as many variables from the iterable as it needs."""
        remaining = iter(variables)
        children, kind = dict(self._constants), self._kind
        for key, tree in self._branches.items():
            children[key] = next(remaining) if tree is None else tree.build(remaining)
        if not isinstance(kind, type):  # a PyTreeDef
            return kind.unflatten(children.values())
        if issubclass(kind, dict):
            return children if kind is collections.defaultdict else kind(children)
        make: Any = getattr(kind, "_make", kind)  # a named tuple has _make
        return make(children.values())


def is_container(value: object) -> bool:
    """Tell whether a value can be a node of a pytree."""
    return _children_and_kind(value) is not None


def is_named_tuple(value: object) -> bool:
    """Tell whether a value is a tuple with named fields."""
    return isinstance(value, tuple) and hasattr(value, "_fields")


def holds_only_numbers(value: object) -> bool:
    """Tell whether a value is nested lists or tuples without any array or module."""
    if isinstance(value, list | tuple):
        return all(map(holds_only_numbers, value))
    return not (hasattr(value, "shape") or is_container(value))


def _children_and_kind(node: Any) -> tuple[Children, Any] | None:
    """Return a container's children and its class or PyTreeDef; None for a leaf."""
    kind = type(node)
    if kind in (dict, collections.OrderedDict, collections.defaultdict):
        return node, kind
    if kind in (list, tuple):
        return dict(enumerate(node)), kind
    if is_named_tuple(node):
        return dict(zip(node._fields, node, strict=True)), kind
    util = sys.modules.get("jax.tree_util")
    if node is None or util is None or util.all_leaves([node]):
        return None
    # Treating every child as a leaf flattens only one level.
    children, kind = util.tree_flatten_with_path(node, lambda child: child is not node)
    return {_plain_key(key): child for (key,), child in children}, kind


def _plain_key(key: Any) -> Hashable:
    """Return the name or index in one of JAX's keys."""
    names = (name for name in ("key", "name", "idx") if hasattr(key, name))
    return next((getattr(key, name) for name in names), key)  # type: ignore[no-any-return]


def _is_module(node: object) -> bool:
    """Tell whether a container's class is from Equinox or Flax, and is not a mapping."""
    packages = {base.__module__.partition(".")[0] for base in type(node).__mro__}
    return not (isinstance(node, Mapping) or packages.isdisjoint(_MODULE_LIBRARIES))


def _is_variable(leaf: object, in_module: bool) -> bool:
    """Tell whether a leaf is optimized; in a module, only floating-point arrays are."""
    if not (hasattr(leaf, "shape") and hasattr(leaf, "dtype")):
        is_number = isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)
        return is_number and not in_module
    kinds = ("float", "complex") if in_module else ("float", "complex", "int")
    return any(kind in str(leaf.dtype) for kind in kinds)
