"""Products, time and accuracy of the matrix-free solvers, beside SciPy and GALAHAD."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import scipy_peers
from galahad import gltr
from harness import best_times, print_table
from scipy.sparse.linalg import aslinearoperator
from tqdm import tqdm

import trsub
from trsub.testing import Problem, deblurring, paper_experiment, shifted_laplacian


class Counted:
    def __init__(self, B: Any) -> None:
        self.B, self.products = B, 0

    def __call__(self, v: np.ndarray) -> np.ndarray:
        self.products += 1
        return np.ravel(self.B @ v)


def run_gltr(times: Counted, g: np.ndarray, radius: float, tol: float) -> float:
    """Return the value that GLTR reports; its wrapper loses the step between calls."""
    options = gltr.initialize()
    options.update(stop_relative=tol, itmax=20_000, Lanczos_itmax=20_000)
    gltr.load_options(options)
    status, r, v = 1, g.copy(), np.zeros(len(g))
    for _ in range(50_000):
        status, _, r, v = gltr.solve_problem(status, len(g), radius, r, v)
        if status == 3:
            v = times(v)
        elif status == 5:
            r = g.copy()
        elif status <= 0:
            break
    value = float(gltr.information()["obj"])
    gltr.terminate()
    return value


def problems() -> Iterator[tuple[str, Problem]]:
    grid = shifted_laplacian(200)
    for share in (0.1, 1, 10):
        yield f"Laplacian, radius x{share}", Problem(grid.B, grid.g, grid.radius * share)
    definite = grid.B + 5.01 * scipy.sparse.eye_array(200**2)
    yield "Laplacian, interior", Problem(definite, grid.g, 30 * grid.radius)
    yield "deblurring", deblurring(128)
    for name in ("1", "2", "4a"):
        yield f"experiment {name}", paper_experiment(name, 100_000)
    yield "Laplacian, hard", shifted_laplacian(100, hard=True)
    yield "experiment 5a, hard", paper_experiment("5a", 100_000)


def compare(problem: Problem) -> list[list[Any]]:
    B, g, radius = problem.B, problem.g.ravel(), problem.radius
    rows: list[list[Any]] = []

    def record(name: str, run: Callable[[Counted], Any]) -> float:
        times, start = Counted(B), time.perf_counter()
        result = run(times)
        seconds = time.perf_counter() - start
        if isinstance(result, float):
            rows.append([name, times.products, 0, seconds, "-", result])
            return 0.0
        p, proof = getattr(result, "step", result), getattr(result, "proof_matvecs", 0)
        Bp = np.ravel(B @ p)
        sigma = max(0.0, -p @ (Bp + g) / (p @ p))
        residual = float(np.linalg.norm(Bp + sigma * p + g) / np.linalg.norm(g))
        value = float(g @ p + p @ Bp / 2)
        rows.append([name, times.products - proof, proof, seconds, residual, value])
        return residual

    reached = record("SSM", lambda times: trsub.SSM().solve(times, g, radius))
    # The peers are asked for the residual that SSM reached, or for what they can.
    tol = max(reached, 1e-12)
    record("GLTR", lambda times: run_gltr(times, g, radius, tol))
    record("SciPy Krylov", lambda times: scipy_peers.krylov(times, g, radius, tol))
    record("LSTRS", lambda times: trsub.LSTRS().solve(times, g, radius))
    record("Steihaug", lambda times: trsub.Steihaug().solve(times, g, radius))
    best = min(row[-1] for row in rows)
    return [[*row[:-1], 1 - row[-1] / best] for row in rows]


def steihaug_race(side: int) -> list[Any]:
    grid = shifted_laplacian(side)
    B = aslinearoperator(grid.B + 5.01 * scipy.sparse.eye_array(side**2))
    g = grid.g * (1e-12 / np.linalg.norm(grid.g))  # so that SciPy's tolerance is 1e-6
    solver, counted = trsub.Steihaug(tol=1e-6), Counted(B)
    scipy_peers.steihaug(counted, g, 1.0)
    ours, theirs = best_times(
        lambda: solver.solve(B, g, 1.0), lambda: scipy_peers.steihaug(B.matvec, g, 1.0)
    )
    products = solver.solve(B, g, 1.0).matvecs
    return [side**2, products, counted.products, ours, theirs, ours / theirs]


def main() -> None:
    header = ["solver", "products", "+ proof", "seconds", "residual", "decrease missed"]
    tables = [(name, compare(p)) for name, p in tqdm(problems(), total=10, disable=None)]
    for name, rows in tables:
        print_table(f"{name}: SSM/GLTR = {rows[0][1] / rows[1][1]:.2f}", header, rows)
    print_table(
        "Steihaug at a tolerance of 1e-6, on a definite Laplacian",
        ["n", "products", "SciPy's", "seconds", "SciPy's", "ratio"],
        [steihaug_race(side) for side in (10, 32, 100, 316, 1000)],
    )


if __name__ == "__main__":
    main()
