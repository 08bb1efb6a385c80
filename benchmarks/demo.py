"""An operator with a million rows and two solvers; then what is built on them."""

import time
from typing import Any

import numpy as np

import trsub

N = 1_000_000
FITS = 10_000


def double_wells(x: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the value and gradient of a chain of coupled double wells."""
    excess, stretch = x * x - 1, np.diff(x)
    gradient = x * excess
    gradient[1:] += 0.1 * stretch
    gradient[:-1] -= 0.1 * stretch
    return float(excess @ excess / 4 + 0.05 * stretch @ stretch), gradient


def subproblem(x: np.ndarray) -> None:
    print(f"An L-SR1 operator for coupled double wells, n = {N:,}")
    B = trsub.LSR1(N, memory=5)
    g = double_wells(x)[1]
    for _ in range(5):  # gradient descent supplies the pairs
        s = -0.3 * g
        x = x + s
        g, previous = double_wells(x)[1], g
        B.update(s, g - previous)
    print(f"  operator     {B}")
    print(f"  eigenvalues  {B.spectrum().min:.3f} to {B.spectrum().max:.3f}")
    radius = 100.0
    for solver in (trsub.OBS(), trsub.Steihaug()):
        start = time.perf_counter()
        solution = solver.solve(B, g, radius)
        seconds = time.perf_counter() - start
        is_global = trsub.certify(B, g, radius, solution).ok
        print(f"Its subproblem with radius {radius:g}, by {type(solver).__name__}")
        print(f"  model value  {solution.value:.1f}")
        print(f"  global       {'yes' if is_global else 'no'}")
        print(f"  time         {seconds * 1e3:.1f} ms")


def minimization(x: np.ndarray) -> None:
    print(f"minimize: the same function, n = {N:,}")
    start = time.perf_counter()
    result = trsub.minimize(double_wells, x, jac=True)
    seconds = time.perf_counter() - start
    print(f"  status       {result.message}")
    print(f"  f            {double_wells(x)[0]:.1f} to {result.fun:.1f}")
    print(f"  max|g|       {result.optimality:.1e} after {result.nfev} evaluations")
    print(f"  time         {seconds:.1f} s")


def fits() -> None:
    def decay(t: np.ndarray, amplitude: Any, rate: Any) -> Any:
        return amplitude * np.exp(-rate * t)

    rng, t = np.random.default_rng(0), np.linspace(0, 4, 40)
    rates = rng.uniform(0.5, 2, FITS)
    data = decay(t, 3.0, rates[:, None]) + rng.normal(0, 0.05, (FITS, len(t)))
    print(f"curve_fit: {FITS:,} noisy decays at once")
    start = time.perf_counter()
    fitted, covariances = trsub.curve_fit(decay, t, data, batch=True)
    seconds = time.perf_counter() - start
    is_covered = np.abs(fitted[:, 1] - rates) < 2 * np.sqrt(covariances[:, 1, 1])
    print(f"  rates        {is_covered.mean():.0%} are within two standard errors")
    print(f"  time         {seconds:.2f} s")


if __name__ == "__main__":
    x0 = np.random.default_rng(0).normal(0, 0.2, N)
    subproblem(x0)
    minimization(x0)
    fits()
