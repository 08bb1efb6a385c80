"""The speed of a hand-written loop, of subclasses, and of swapped solvers.

``loop`` times ``B.update(s, y)`` and ``solve(B, g, radius)`` beside the paper's
Algorithm 1 as a plain NumPy script. Both get the pairs, gradients and radii of a real
trust-region run, and the memory is full. ``minimize`` times the optimizer's own work per
evaluation with a user's class or solver, beside the built-in class.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from harness import peak_vectors, print_table
from overhead import chain

import trsub


class Script:
    """Algorithm 1 of Brust, Erway and Marcia for L-SR1, without the hard case."""

    def __init__(self, n: int, memory: int) -> None:
        self.memory, self.S, self.Y = memory, [], []

    def update(self, s: np.ndarray, y: np.ndarray) -> None:
        self.S, self.Y = [*self.S, s][-self.memory :], [*self.Y, y][-self.memory :]

    def factors(self) -> Any:
        """Return gamma, Psi and the inverse of M."""
        S, Y = np.array(self.S).T, np.array(self.Y).T
        SY = S.T @ Y
        gamma = abs((Y * Y).sum(axis=0) / SY.diagonal()).max()
        return gamma, Y - gamma * S, np.tril(SY) + np.tril(SY, -1).T - gamma * S.T @ S

    def solve(self, g: np.ndarray, radius: float) -> np.ndarray:
        gamma, Psi, M_inverse = self.factors()
        Q, R = np.linalg.qr(Psi)
        values, U = np.linalg.eigh(R @ np.linalg.solve(M_inverse, R.T))
        values = np.append(values + gamma, gamma)
        a = U.T @ (Q.T @ g)
        a = np.append(a, np.sqrt(max(g @ g - a @ a, 0.0)))
        sigma = max(0.0, (abs(a) / radius - values).max())
        for _ in range(50):
            v = a / (values + sigma)
            norm = np.linalg.norm(v)
            if norm <= radius * (1 + 1e-12):
                break
            sigma += (norm / radius - 1) * norm**2 / (v @ (v / (values + sigma)))
        tau = gamma + sigma
        return Q @ (U @ (a[:-1] / tau - v[:-1])) - g / tau


def real_run(kind: Any, n: int, memory: int, count: int) -> list[Any]:
    """Return (s, y, g, radius) for each iteration of a textbook trust-region loop."""
    x, radius, records = np.random.default_rng(0).uniform(-1, 1, n), 1.0, []
    B, (f, g) = kind(n, memory), chain(x)
    for _ in range(count):
        solution = trsub.solve(B, g, radius)
        new_f, new_g = chain(x + solution.step)
        s, y, ratio = solution.step, new_g - g, (new_f - f) / solution.value
        B.update(s, y)
        if ratio > 0:
            x, f, g = x + s, new_f, new_g
        radius *= (
            0.5 if ratio < 0.25 else 2 if ratio > 0.75 and solution.multiplier else 1
        )
        records.append((s, y, g, radius))
    return records


def replay(B: Any, solve: Any, records: list[Any], memory: int) -> float:
    """Return the seconds for an update and a solve, once the memory is full."""
    for s, y, _, _ in records[:memory]:
        B.update(s, y)
    start = time.perf_counter()
    for s, y, g, radius in records[memory:]:
        B.update(s, y)
        solve(B, g, radius)
    return (time.perf_counter() - start) / (len(records) - memory)


def least_of(rounds: int, *calls: Callable[[], float]) -> list[float]:
    """Return the least result of each call. They take turns, so they share any noise."""
    return np.min([[call() for call in calls] for _ in range(rounds)], axis=0).tolist()


def loop_row(n: int, memory: int) -> list[Any]:
    """Return the microseconds of the script, and the ratios of both built-in types."""
    count = memory + (100 if n <= 1e4 else 24)
    sr1, bfgs = (real_run(kind, n, memory, count) for kind in (trsub.LSR1, trsub.LBFGS))
    script, *own = least_of(
        15 if n <= 1e4 else 3,
        lambda: replay(Script(n, memory), Script.solve, sr1, memory),
        lambda: replay(trsub.LSR1(n, memory), trsub.solve, sr1, memory),
        lambda: replay(trsub.LBFGS(n, memory), trsub.solve, bfgs, memory),
    )
    vectors = peak_vectors(
        lambda: replay(trsub.LSR1(n, memory), trsub.solve, sr1, memory), n
    )
    return [
        f"{n:.0e}",
        memory,
        round(script * 1e6),
        own[0] / script,
        own[1] / script,
        vectors,
    ]


class Overriding(trsub.LBFGS):
    """A subclass whose hooks only call the parent's."""

    def admits(self, B: Any, s: Any, y: Any) -> bool:
        return super().admits(B, s, y)

    def correction(self, B: Any, s: Any, y: Any, earlier: Any) -> Any:
        return super().correction(B, s, y, earlier)


class Inheriting(Overriding):
    """The same, but it declares that its parent's compact form still holds."""

    def _compact_form_from_gram(self, gram: Any) -> Any:
        return super()._compact_form_from_gram(gram)


class OwnForm(Overriding):
    """The same, with the matrices of the compact form written out."""

    def _compact_form_from_gram(self, gram: Any) -> Any:
        SY, m = gram.SY, len(gram.SY)
        D = SY.diagonal()
        if (D * abs(D) <= 1e-14 * gram.SS.diagonal() * gram.YY.diagonal()).any():
            return None
        middle = np.zeros((2 * m, 2 * m))
        middle[:m, :m], middle[:m, m:], middle[m:, m:] = (
            -gram.SS,
            -np.tril(SY, -1),
            np.diag(D),
        )
        middle[m:, :m] = middle[:m, m:].T
        return np.eye(2 * m), middle


def own_time(n: int, **options: Any) -> float:
    """Return the seconds per evaluation that ``minimize`` spends outside f."""
    seconds = []

    def timed(x: np.ndarray) -> Any:
        start = time.perf_counter()
        both = chain(x)
        seconds.append(time.perf_counter() - start)
        return both

    x0, start = np.random.default_rng(0).uniform(-1, 1, n), time.perf_counter()
    trsub.minimize(timed, x0, jac=True, gtol=0, maxiter=300, **options)
    return (time.perf_counter() - start - sum(seconds)) / len(seconds)


def minimize_row(name: str, options: dict[str, Any], built_in: dict[str, Any]) -> Any:
    """Return the microseconds with the built-in choice, and the ratio of the other."""
    plain, own = least_of(
        7, lambda: own_time(1000, **built_in), lambda: own_time(1000, **options)
    )
    return [name, round(plain * 1e6), own / plain]


def minimize_rows() -> list[Any]:
    """Return a row for each kind of extension."""
    rows = [
        minimize_row(
            f"{name}, memory {memory}",
            {"model": model, "memory": memory},
            {"model": trsub.LBFGS, "memory": memory},
        )
        for name, model in [
            ("overridden hooks", Overriding),
            ("inherited form", Inheriting),
            ("own form", OwnForm),
        ]
        for memory in (10, 40)
    ]
    sr1 = {"model": trsub.LSR1}
    return [*rows, minimize_row("LSR1 with OBS()", sr1 | {"solver": trsub.OBS()}, sr1)]


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["loop", "minimize"])
    parser.add_argument("--largest", type=float, default=1e6, help="the largest n")
    chosen = parser.parse_args()
    if chosen.part != "minimize":
        cases = [(100, 5), (1000, 5), (1000, 20), (10**4, 5), (10**5, 5), (10**6, 5)]
        header = ["n", "memory", "script, us", "LSR1", "LBFGS", "peak vectors"]
        rows = (loop_row(n, memory) for n, memory in cases if n <= chosen.largest)
        print_table("An update and a solve, as a ratio to the script", header, rows)
    if chosen.part != "loop":
        header = ["case", "built-in, us", "ratio"]
        print_table("Own time of minimize at n = 1000", header, minimize_rows())


if __name__ == "__main__":
    main()
