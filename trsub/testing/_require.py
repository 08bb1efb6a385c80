"""The assertion that the contract checks use."""

from typing import Any


def require(condition: Any, message: str) -> None:
    """Raise AssertionError if ``condition`` is false, even under ``python -O``."""
    if not condition:
        raise AssertionError(message)
