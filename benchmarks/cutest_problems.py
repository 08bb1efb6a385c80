"""The CUTEst problems of sif2jax, without and with bounds, as plain NumPy functions.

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
INDEX = CACHE / "index.json"
LARGEST = {"unconstrained": 5000, "bounded": 6000}

jax.config.update("jax_enable_x64", True)


def _export(problem: Any) -> None:
    start = np.asarray(problem.y0, dtype=float)
    both = jax.value_and_grad(lambda x: problem.objective(x, problem.args))
    exported = jax.export.export(jax.jit(both))(start)
    (CACHE / f"{problem.name}.jax").write_bytes(exported.serialize())
    np.save(CACHE / f"{problem.name}.npy", start)
    if getattr(problem, "bounds", None) is not None:
        ends = [np.broadcast_to(end, start.shape) for end in problem.bounds]
        np.save(CACHE / f"{problem.name}.bounds.npy", np.array(ends, dtype=float))


def sizes(kind: str = "unconstrained") -> dict[str, int]:
    """Return each problem's number of variables, filling the cache if needed."""
    if not INDEX.exists():
        import sif2jax

        CACHE.mkdir(parents=True, exist_ok=True)
        found: dict[str, dict[str, int]] = {name: {} for name in LARGEST}
        for name, largest in LARGEST.items():
            for problem in getattr(sif2jax, f"{name}_minimisation_problems"):
                if problem.y0.size <= largest:
                    _export(problem)
                    found[name][problem.name] = int(problem.y0.size)
        INDEX.write_text(json.dumps(found, sort_keys=True))
    return dict(json.loads(INDEX.read_text())[kind])


def load(name: str) -> tuple[Callable[[np.ndarray], Any], np.ndarray]:
    """Return a problem's value-and-gradient function and its standard start."""
    stored = bytearray((CACHE / f"{name}.jax").read_bytes())
    compiled = jax.jit(jax.export.deserialize(stored).call)

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(x)
        return float(value), np.array(gradient)

    return value_and_gradient, np.load(CACHE / f"{name}.npy")


def bounds(name: str) -> np.ndarray:
    """Return a bounded problem's lower and upper bounds, as two rows."""
    return np.load(CACHE / f"{name}.bounds.npy")


if __name__ == "__main__":
    print(f"{len(sizes())} + {len(sizes('bounded'))} problems in {CACHE}")
