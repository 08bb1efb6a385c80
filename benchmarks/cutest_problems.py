"""The unconstrained CUTEst problems of sif2jax as plain NumPy functions.

Importing sif2jax takes minutes, so each value-and-gradient is exported once
into ``benchmarks/.cache``. Run this file to fill the cache.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

CACHE = Path(__file__).parent / ".cache" / "cutest"
INDEX = CACHE / "sizes.json"
LARGEST = 5000

jax.config.update("jax_enable_x64", True)


def _export(problem: Any) -> None:
    start = np.asarray(problem.y0, dtype=float)
    both = jax.value_and_grad(lambda x: problem.objective(x, problem.args))
    exported = jax.export.export(jax.jit(both))(start)
    (CACHE / f"{problem.name}.jax").write_bytes(exported.serialize())
    np.save(CACHE / f"{problem.name}.npy", start)


def sizes() -> dict[str, int]:
    """Return each problem's number of variables, filling the cache if needed."""
    if not INDEX.exists():
        import sif2jax

        CACHE.mkdir(parents=True, exist_ok=True)
        found = {}
        for problem in sif2jax.unconstrained_minimisation_problems:
            if problem.y0.size <= LARGEST:
                _export(problem)
                found[problem.name] = int(problem.y0.size)
        INDEX.write_text(json.dumps(found, sort_keys=True))
    return dict(json.loads(INDEX.read_text()))


def load(name: str) -> tuple[Callable[[np.ndarray], Any], np.ndarray]:
    """Return a problem's value-and-gradient function and its standard start."""
    stored = bytearray((CACHE / f"{name}.jax").read_bytes())
    compiled = jax.jit(jax.export.deserialize(stored).call)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        return float(value), np.array(gradient)

    return value_and_gradient, np.load(CACHE / f"{name}.npy")


if __name__ == "__main__":
    print(f"{len(sizes())} problems in {CACHE}")
