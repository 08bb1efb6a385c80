"""One subproblem and one minimization, each with a million variables."""

import time

import numpy as np

import trsub

N = 1_000_000


def double_wells(x: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the value and gradient of a chain of coupled double wells."""
    excess, stretch = x * x - 1, np.diff(x)
    gradient = x * excess
    gradient[1:] += 0.1 * stretch
    gradient[:-1] -= 0.1 * stretch
    return float(excess @ excess / 4 + 0.05 * stretch @ stretch), gradient


def subproblem(x: np.ndarray) -> None:
    print(f"One subproblem: coupled double wells, n = {N:,}")
    B = trsub.LSR1(N, memory=5)
    g = double_wells(x)[1]
    for _ in range(5):  # gradient descent supplies the pairs
        s = -0.3 * g
        x = x + s
        g, previous = double_wells(x)[1], g
        B.update(s, g - previous)
    radius = 100.0
    start = time.perf_counter()
    solution = trsub.solve(B, g, radius)
    seconds = time.perf_counter() - start
    print(f"  operator     {B}")
    print(f"  eigenvalues  {B.spectrum().min:.3f} to {B.spectrum().max:.3f}")
    print(f"  case         {solution.case}, multiplier {solution.multiplier:.6g}")
    print(f"  certificate  {trsub.certify(B, g, radius, solution)}")
    print(f"  time         {seconds * 1e3:.1f} ms")


def minimization(x: np.ndarray) -> None:
    print(f"One minimization: the same function, n = {N:,}")
    start = time.perf_counter()
    result = trsub.minimize(double_wells, x, jac=True)
    seconds = time.perf_counter() - start
    print(f"  status       {result.message}")
    print(f"  f            {double_wells(x)[0]:.1f} to {result.fun:.1f}")
    print(f"  max|g|       {result.optimality:.1e} after {result.nfev} evaluations")
    print(f"  time         {seconds:.1f} s")


if __name__ == "__main__":
    x0 = np.random.default_rng(0).normal(0, 0.2, N)
    subproblem(x0)
    minimization(x0)
