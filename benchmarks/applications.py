"""Problems from outside CUTEst: two from learning, an inversion, and a rotated bowl."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.fft
import scipy.special
from harness import print_table
from race import cost, geometric_mean
from sklearn.datasets import load_breast_cancer, load_digits

Problem = tuple[Callable[[np.ndarray], Any], np.ndarray]
NAMES = ("L-BFGS-B", "default", "model=LSR1", "scaling=None", "storage=float32")


def logistic(rng: np.random.Generator, standardised: bool) -> Problem:
    X, labels = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(axis=0)) / X.std(axis=0) if standardised else X
    A = np.column_stack([X, np.ones(len(X))]) * (2 * labels - 1)[:, None]

    def loss(w: np.ndarray) -> Any:
        margins = A @ w
        value = np.logaddexp(0, -margins).sum() + w @ w / 2
        return value, w - scipy.special.expit(-margins) @ A

    return loss, rng.normal(0, 1e-4, A.shape[1])


def network(rng: np.random.Generator, hidden: int = 16) -> Problem:
    X, labels = load_digits(return_X_y=True)
    X, wanted = np.column_stack([X / 16, np.ones(len(X))]), np.eye(10)[labels]

    def loss(w: np.ndarray) -> Any:
        first = w[: 65 * hidden].reshape(65, hidden)
        second = w[65 * hidden :].reshape(hidden, 10)
        middle = np.tanh(X @ first)
        logs = scipy.special.log_softmax(middle @ second, axis=1)
        errors = np.exp(logs) - wanted
        back = (errors @ second.T) * (1 - middle**2)
        gradient = np.append(X.T @ back, middle.T @ errors)
        return 2.5 * w @ w - np.sum(wanted * logs), gradient + 5 * w

    return loss, rng.normal(0, 0.1, 75 * hidden)


def inversion(rng: np.random.Generator, side: int = 48) -> Problem:
    """Recover absorption from blurred transmission, with a smooth edge penalty."""
    down, across = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    truth = 1.5 * (np.hypot(down, across) < 0.7) + 1.0 * (
        np.hypot(down - 0.2, across) < 0.25
    )
    blur = pylops.Smoothing2D((5, 5), (side, side))
    edges = pylops.Gradient((side, side), kind="forward")
    data = blur.matvec(np.exp(-truth).ravel()) + rng.normal(0, 0.005, side**2)

    def misfit(x: np.ndarray) -> Any:
        light, jumps = np.exp(-x), edges.matvec(x)
        residual, smooth = blur.matvec(light) - data, np.sqrt(jumps**2 + 0.01)
        gradient = 1e-3 * edges.rmatvec(jumps / smooth) - light * blur.rmatvec(residual)
        return residual @ residual / 2 + 1e-3 * smooth.sum(), gradient

    return misfit, np.zeros(side**2)


def rotated(rng: np.random.Generator, n: int, condition: float) -> Problem:
    """Return a bowl with a nearly constant diagonal, which scaling cannot help."""
    curvatures, signs = (
        rng.permutation(np.geomspace(1, condition, n)),
        rng.choice([-1, 1], n),
    )
    centre = rng.standard_normal(n)

    def bowl(x: np.ndarray) -> Any:
        z = scipy.fft.dct(signs * (x - centre), norm="ortho")
        return z @ (curvatures * z) / 2, signs * scipy.fft.idct(
            curvatures * z, norm="ortho"
        )

    return bowl, np.zeros(n)


PROBLEMS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "logistic, standardised": lambda rng: logistic(rng, True),
    "logistic, raw features": lambda rng: logistic(rng, False),
    "neural network": network,
    "PyLops inversion": inversion,
    "rotated, n=100, 1e4": lambda rng: rotated(rng, 100, 1e4),
    "rotated, n=2000, 1e4": lambda rng: rotated(rng, 2000, 1e4),
    "rotated, n=500, 1e5": lambda rng: rotated(rng, 500, 1e5),
    "rotated, n=20, 1e6": lambda rng: rotated(rng, 20, 1e6),
    "rotated, n=8, 1e10": lambda rng: rotated(rng, 8, 1e10),
}


def main(seeds: int = 3, budget: int = 10_000) -> None:
    rows = []
    for name, make in PROBLEMS.items():
        instances = [make(np.random.default_rng(seed)) for seed in range(seeds)]
        row: list[Any] = [name]
        for solver in NAMES:
            counts = [cost(solver, *instance, budget)[0] for instance in instances]
            unsolved = sum(np.isinf(counts))
            row.append(
                f"{unsolved} unsolved" if unsolved else round(geometric_mean(counts))
            )
        rows.append(row)
    print_table(
        f"Evaluations, geometric mean of {seeds} seeds", ["problem", *NAMES], rows
    )


if __name__ == "__main__":
    main()
