"""The assertion that the contract checks use."""

from typing import Any


def require(condition: Any, fault: str) -> None:
    """Raise AssertionError, also under ``python -O``."""
    if not condition:
        raise AssertionError(fault)
