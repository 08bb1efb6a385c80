"""Objectives that return the value and the gradient."""

import numpy as np
from scipy.optimize import rosen, rosen_der

START = np.linspace(-1.2, 0.8, 12)


def rosenbrock(x):
    return rosen(x), rosen_der(x)


def quadratic(curvatures, offset=0.0):
    return lambda x: (
        offset + np.sum(curvatures * (x - 1) ** 2) / 2,
        curvatures * (x - 1),
    )


class Recorded:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.function(x, *args)
