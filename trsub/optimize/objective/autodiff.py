"""Gradients by automatic differentiation, for ``jac="auto"``.

This module has the part for torch, and ``jax_function.py`` has that for JAX.
"""

from collections.abc import Callable
from typing import Any

from trsub.space import Space


def differentiating_library(space: Space) -> str:
    """Return "torch" or "jax", or raise if ``jac="auto"`` cannot work in this space."""
    module: str = space.library.user_library.xp.__name__
    name = module.removeprefix("array_api_compat.").partition(".")[0]
    if name not in ("torch", "jax"):
        raise ValueError(
            f"jac is 'auto', but {name} has no automatic differentiation; pass xp=torch "
            "or xp=jax.numpy, or pass the gradient as jac."
        )
    if space.ranks.size > 1:
        raise ValueError(
            "jac is 'auto', which cannot differentiate a sum over MPI ranks; pass jac."
        )
    return name


class DifferentiablePoint:
    """A point x whose tensors are leaves of torch's autograd graph.

    The caller computes f from :meth:`point`, and then gets df/dx from :meth:`gradient`.
    """

    def __init__(self, point: Any, space: Space) -> None:
        self._layout = space.layout
        self._leaves = [x.requires_grad_() for x in space.layout.variables(point)]

    def point(self) -> Any:
        """Return a differentiable copy of x, which unlike a leaf may be written to."""
        return self._layout.from_variables([x.clone() for x in self._leaves])

    def gradient(self, f: Any) -> Any:
        """Return the gradient of f with respect to x.

        If f does not depend on x in the autograd graph, the result is None for an f
        that is infinite or NaN. For a finite f that is an error.
        """
        import torch

        check_value(f)
        if getattr(f, "requires_grad", False):
            gradients = torch.autograd.grad(f, self._leaves, allow_unused=True)
            if any(g is not None for g in gradients):
                pairs = zip(self._leaves, gradients, strict=True)
                return self._layout.from_variables(
                    [torch.zeros_like(x) if g is None else g.to_dense() for x, g in pairs]
                )
        if not torch.isfinite(torch.as_tensor(f, device="cpu")):
            return None
        raise ValueError(
            "jac is 'auto', but torch cannot trace the value of fun back to x; compute "
            "it from x by torch's operations, without item(), detach() or NumPy."
        )


def torch_value_and_gradient(
    fun: Callable[..., Any], space: Space, x: Any, *args: object
) -> tuple[Any, Any]:
    """Return ``fun(x, *args)`` and its gradient, by torch's autograd."""
    import torch

    with torch.enable_grad():
        differentiable = DifferentiablePoint(x, space)
        f = fun(differentiable.point(), *args)
        return f, differentiable.gradient(f)


def check_value(f: Any) -> None:
    """Raise unless f, the value of ``fun``, is one real number."""
    if isinstance(f, tuple | list):
        raise TypeError(
            f"fun returned a {type(f).__name__}, but with jac='auto' it must return "
            "one number; if that is the value and the gradient, pass jac=True."
        )
    if any(size != 1 for size in getattr(f, "shape", ())):
        raise ValueError(
            f"fun returned shape {tuple(f.shape)}; it must return one number."
        )
    if "complex" in str(getattr(f, "dtype", "")):
        raise ValueError("The value of fun is complex; return its real part.")
