"""Reads the parameters of a user's function."""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any


def parameters(
    function: Callable[..., Any], follow_wrapped: bool = True
) -> Mapping[str, inspect.Parameter]:
    """Return ``inspect.signature(function).parameters``, whatever the annotations are.

    From Python 3.14 on, ``inspect.signature`` evaluates the annotations by default. That
    raises NameError for a name that is imported only for type checking.
    """
    options: dict[str, Any] = {"follow_wrapped": follow_wrapped}
    if sys.version_info >= (3, 14):
        import annotationlib

        options["annotation_format"] = annotationlib.Format.STRING
    return inspect.signature(function, **options).parameters


def takes_result(callback: Callable[..., Any]) -> bool:
    """Tell whether SciPy would pass this callback an OptimizeResult rather than x."""
    try:
        return set(parameters(callback)) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
