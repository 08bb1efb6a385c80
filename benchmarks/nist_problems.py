"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets.

The files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. Each has two
starting points, and certified parameters, standard deviations and sum of squares.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin


def _rational(x: Any, *b: Any) -> Any:
    degree = len(b) // 2
    numerator = sum(b[k] * x**k for k in range(degree + 1))
    return numerator / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _exponentials(x: Any, *b: Any) -> Any:
    return sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4))


def _peaks(x: Any, *b: Any) -> Any:
    peaks = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _cycles(x: Any, *b: Any) -> Any:
    cycles = [(12, *b[1:3]), b[3:6], b[6:9]]
    return b[0] + sum(
        c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period)
        for period, c, s in cycles
    )


def _saturation(x: Any, a: Any, b: Any) -> Any:
    return a * (1 - exp(-b * x))


def _chwirut(x: Any, a: Any, b: Any, c: Any) -> Any:
    return exp(-a * x) / (b + c * x)


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": _cycles,
    "Eckerle4": lambda x, a, b, c: a / b * exp(-(((x - c) / b) ** 2) / 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _exponentials,
    "Lanczos2": _exponentials,
    "Lanczos3": _exponentials,
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1a": _saturation,
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - np.arctan(c / (x - d)) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    name: str
    model: Callable[..., Any]
    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    certified: np.ndarray
    standard_errors: np.ndarray
    sum_of_squares: float

    def residuals(self, p: np.ndarray) -> np.ndarray:
        return self.model(self.x, *p) - self.y

    def jacobian(self, p: np.ndarray) -> np.ndarray:
        """Return it by complex steps, which are exact to rounding."""
        steps = 1e-40j * np.eye(len(p))
        return np.array([self.residuals(p + h).imag for h in steps]).T * 1e40

    def is_right(self, p: np.ndarray) -> bool:
        """Tell whether the sum of squares has six digits, or is zero to rounding."""
        allowed = self.sum_of_squares * (1 + 1e-6) + 1e-20 * self.y @ self.y
        return bool(np.sum(self.residuals(p) ** 2) <= allowed)


def load(folder: str) -> list[Regression]:
    """Return the 54 regressions, given the folder that holds NIST's .dat files."""
    problems = []
    for name, model in MODELS.items():
        lines = (Path(folder) / f"{name}.dat").read_text().splitlines()
        rows = [line.split()[2:] for line in lines if re.match(r"\s*b\d+ =", line)]
        *starts, certified, errors = np.array(rows, dtype=float).T
        total = next(line for line in lines if line.startswith("Residual Sum"))
        y, *x = np.loadtxt(lines[60:]).T
        data = (np.array(x), np.log(y)) if name == "Nelson" else (x[0], y)
        answer = certified, errors, float(total.split()[-1])
        for k, start in enumerate(starts, 1):
            problems.append(Regression(f"{name} {k}", model, *data, start, *answer))
    return problems
