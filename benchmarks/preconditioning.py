"""Evaluations with and without a preconditioner, as the mesh is refined."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import scipy.fft
from harness import print_table
from race import cost, ours

Problem = tuple[Callable[[np.ndarray], Any], Any]


def poisson(side: int) -> Problem:
    """Return the energy of -Laplace(u) + 100 u^3 = b, and the inverse Laplacian."""
    grid = np.arange(1, side + 1) / (side + 1)
    waves = (2 * (side + 1) * np.sin(np.pi * grid / 2)) ** 2
    b = 1000 * np.exp(-20 * np.add.outer((grid - 0.3) ** 2, (grid - 0.6) ** 2))

    def energy(flat: np.ndarray) -> Any:
        u = flat.reshape(side, side)
        padded = np.pad(u, 1)
        around = (
            padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        )
        Lu = (4 * u - around) * (side + 1) ** 2
        return np.sum(u * (Lu / 2 + 25 * u**3 - b)), (Lu + 100 * u**3 - b).ravel()

    def inverse(v: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.dstn(v.reshape(side, side), 1) / np.add.outer(waves, waves)
        return scipy.fft.idstn(spectrum, 1).ravel()

    return energy, inverse


def inversion(side: int, stations: int = 200) -> Problem:
    """Recover a smooth absorption from the light at a few stations."""
    rng, shape = np.random.default_rng(0), (side, side)
    down, across = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    truth = 1 + np.sin(5 * down) * np.cos(4 * across)
    places = np.ravel_multi_index((rng.random((2, stations)) * side).astype(int), shape)
    sample = pylops.Restriction(side**2, np.unique(places))
    edges = pylops.Gradient(shape, kind="forward")
    data = sample @ np.exp(-truth).ravel() + rng.normal(0, 0.01, sample.shape[0])

    def misfit(x: np.ndarray) -> Any:
        light, jumps = np.exp(-x), edges.matvec(x)
        residual = (sample @ light - data) / 0.01
        gradient = 300 * edges.rmatvec(jumps) - light * (sample.H @ residual) / 0.01
        return (residual @ residual + 300 * jumps @ jumps) / 2, gradient

    # The penalty's Hessian, plus the data's spread evenly, in the cosine basis.
    waves = (2 * np.sin(np.pi * np.arange(side) / (2 * side))) ** 2
    spectrum = 300 * np.add.outer(waves, waves) + 1000 * stations / side**2
    cosines = pylops.signalprocessing.DCT(shape)
    return misfit, cosines.H @ pylops.Diagonal(1 / spectrum) @ cosines


def main(budget: int = 5000) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", type=int, nargs="*", default=[32, 64, 128, 256, 512])
    for make in (poisson, inversion):
        rows = []
        for side in parser.parse_args().sides:
            function, P = make(side)
            solvers = ["L-BFGS-B", "default", ours(preconditioner=P)]
            counts = [cost(s, function, np.zeros(side**2), budget)[0] for s in solvers]
            rows.append([side, *(f"{count:.0f}" for count in counts)])
        header = ["side", "L-BFGS-B", "default", "preconditioned"]
        print_table(f"Evaluations on the problem {make.__name__}", header, rows)


if __name__ == "__main__":
    main()
