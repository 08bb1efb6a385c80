"""Converts a user's pytree to a flat vector, and back."""

import math
from collections.abc import Mapping
from typing import Any

import attrs

from trsub.space import jax_arrays
from trsub.space.layout import Layout
from trsub.space.library import NUMPY, Library, library_of
from trsub.space.rows import Vector
from trsub.space.tree import Leaf, Tree, holds_only_numbers, is_container, is_named_tuple


@attrs.frozen(eq=False, kw_only=True)
class TreeLayout(Layout):
    """The layout of a pytree, whose variables are concatenated into one array.

    That array has the highest precision of any variable, and is complex if any variable
    is. :meth:`restore` makes each variable real or complex again, and outside NumPy gives
    it back its single or double precision.
    """

    tree: Tree
    _leaves: tuple[Leaf, ...]
    #: For each leaf, its sharding if it is a JAX array on several devices, and else None.
    _shardings: tuple[Any, ...]

    @classmethod
    def of_tree(cls, name: str, value: object, tree: Tree, xp: Any) -> "TreeLayout":
        """Return the layout of the pytree ``value``, whose structure is ``tree``."""
        parts = list(tree.parts(name, value))
        if not parts:
            raise ValueError(
                f"{name} is a {type(value).__name__} without any variable; put at least "
                "one floating-point array into it."
            )
        library = _most_precise_library(xp, [part for _, part in parts])
        leaves, size = [], 0
        for path, part in parts:
            array = library.array(path, part, allow_complex=True)
            is_single = _is_single_precision(xp, part) or library.epsilon > NUMPY.epsilon
            leaf = Leaf(size, tuple(array.shape), is_single, library.is_complex(array))
            leaves.append(leaf)
            size += leaf.size
        shardings = tuple(
            jax_arrays.sharding_of(part) if xp else None for _, part in parts
        )
        return cls(
            shape=(size,),
            library=library,
            is_complex=any(leaf.is_complex for leaf in leaves),
            tree=tree,
            leaves=tuple(leaves),
            shardings=shardings,
        )

    @property
    def is_real_numpy(self) -> bool:
        """False, as the user's vectors are pytrees."""
        return False

    @property
    def is_plain_vector(self) -> bool:
        """False, as the user's vectors are pytrees."""
        return False

    def array(self, name: str, value: object) -> Any:
        """Return a pytree as a flat array, and an array as it is."""
        if not is_container(value):
            return super().array(name, value)
        return self.unpaired(self.take(name, value)[0])

    def take(self, name: str, value: object) -> tuple[Vector, float]:
        """Return a flat copy of a pytree, and the largest epsilon of its types."""
        self._require_container(name, value)
        vectors_and_precisions = []
        for (path, part), leaf in self._parts_with_leaves(name, value):
            if part is None:
                raise ValueError(
                    f"{path} is missing; give {name.lower()} the structure of x0."
                )
            vectors_and_precisions.append(self._layout_of_leaf(leaf).read(path, part))
        vectors, precisions = zip(*vectors_and_precisions, strict=True)
        return self.library.xp.concat(vectors), max(precisions)

    def broadcast(self, name: str, value: object, missing: float) -> Vector:
        """Return one real number as a 0-dimensional array, and a pytree as a flat vector.

        A number in the pytree applies to all variables at or below its position.
        """
        if not is_container(value) and math.prod(getattr(value, "shape", ())) == 1:
            return super().broadcast(name, value, missing)
        self._require_container(name, value)
        xp, vectors = self.library.xp, []
        for (path, part), leaf in self._parts_with_leaves(name, value):
            if part is None and math.isnan(missing):
                raise ValueError(f"{path} is missing; give {name} the structure of x0.")
            layout = self._layout_of_leaf(leaf)
            vector = layout.broadcast(path, part, missing)
            vectors.append(xp.broadcast_to(vector, (layout.size,)))
        return xp.concat(vectors)

    def restore(self, flat: Vector) -> Any:
        """Return the pytree, whose arrays may be views of ``flat``."""
        arrays = self.library.split(self.unpaired(flat), self._leaves)
        return self.tree.build(map(jax_arrays.device_put, arrays, self._shardings))

    def variables(self, x: Any) -> list[Any]:
        """Return the list of the arrays in x, which is a result of :meth:`restore`."""
        return [part for _, part in self.tree.parts("x", x)]

    def from_variables(self, variables: Any) -> Any:
        """Return a list like that of :meth:`variables` as a pytree."""
        return self.tree.build(variables)

    def _parts_with_leaves(self, name: str, value: object) -> Any:
        """Yield ``((path, entry of value), leaf)`` for each variable."""
        return zip(self.tree.parts(name, value), self._leaves, strict=True)

    def _layout_of_leaf(self, leaf: Leaf) -> Layout:
        return Layout(leaf.shape, None, self.library, self.is_complex)

    def _require_container(self, name: str, value: object) -> None:
        # A flat array is refused because its order is easy to get wrong: the variables of
        # a dictionary are sorted by their keys.
        if not is_container(value):
            raise ValueError(
                f"{name} is a {type(value).__name__}, but x0 is a pytree; pass a pytree "
                "of the same structure, and for bounds a trsub.Box of two."
            )


def layout_of(name: str, value: Any, xp: Any, allow_complex: bool) -> Layout:
    """Return the layout of an array, or else of a pytree.

    A value that can be converted to one array, such as a list of equally long arrays,
    counts as an array. There are two exceptions. NumPy would convert only the keys of a
    mapping, and the user's function needs the fields of a named tuple of JAX arrays.
    """
    tree = None
    is_jax_named_tuple = is_named_tuple(value) and any(map(jax_arrays.is_array, value))
    if not (is_jax_named_tuple or isinstance(value, Mapping)):
        try:
            return Layout.of(name, value, xp, allow_complex)
        except TypeError:
            if holds_only_numbers(value) or (tree := Tree.of(value)) is None:
                raise
    tree = tree or Tree.of(value)
    if tree is None:
        raise TypeError(f"{name} is a {type(value).__name__}; pass a dict.")
    return TreeLayout.of_tree(name, value, tree, xp)


def _most_precise_library(xp: Any, variables: list[Any]) -> Library:
    """Return the library xp with the device and type of the most precise variable."""
    libraries = [library_of(xp, part) for part in variables if _has_float_type(part)]
    if not libraries:
        return library_of(xp, variables[0])
    return min(libraries, key=lambda library: library.epsilon)


def _is_single_precision(xp: Any, part: object) -> bool:
    """Tell whether the library xp would work in float32 on this variable alone."""
    return _has_float_type(part) and library_of(xp, part).epsilon > NUMPY.epsilon


def _has_float_type(part: object) -> bool:
    """Tell whether a variable is an array of a real or complex floating-point type."""
    return "int" not in str(getattr(part, "dtype", "int"))
