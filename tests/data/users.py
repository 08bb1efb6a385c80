"""What a user of any release might have written. The samples name these."""

import attrs
import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess

import trsub
from trsub.solvers.obs import CaseHandler, DiagonalSolution

N = 8
W = np.logspace(0, 1.5, N)
X0 = np.resize([-1.2, 1.0], N) / W
Z0 = X0[::2] + 1j * X0[1::2]


def value(x):
    """Rosenbrock's function in stretched variables; it has two minima."""
    return rosen(x * W)


def function(x):
    return value(x), W * rosen_der(x * W)


def kinked_function(x):
    kinked, smooth = x[:3] - 0.1, x[3:]
    f = 1 + np.abs(kinked).sum() + smooth @ smooth
    return f, np.append(np.copysign(1, kinked), 2 * smooth)


def complex_function(z):
    f, g = function(np.column_stack([z.real, z.imag]).ravel())
    return f, g[::2] + 1j * g[1::2]


def tensor_value(x):
    z = x * x.new_tensor(W)
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def hessian(x):
    return W[:, None] * rosen_hess(x * W) * W


def hessian_product(x, v):
    return hessian(x) @ v


def precondition(v):
    return v / W**2


class Broyden(trsub.CompactQuasiNewton):
    needs_positive_gamma = True

    def __init__(self, n, memory=10, gamma=None, phi=0.5, **others):
        super().__init__(n, memory, gamma, **others)
        self.phi, self.notes = phi, {"weights": np.arange(3.0)}

    def admits(self, B, s, y):
        return s @ y > 1e-8 * np.linalg.norm(y)

    def correction(self, B, s, y, earlier):
        Bs = B @ s
        v = y / (s @ y) - Bs / (s @ Bs)
        bfgs = np.outer(y, y) / (s @ y) - np.outer(Bs, Bs) / (s @ Bs)
        return bfgs + self.phi * (s @ Bs) * np.outer(v, v)


class Labelled(trsub.CompactMatrix):
    def __init__(self, label, *arguments):
        super().__init__(*arguments)
        self.label = label


class ScaledGamma(trsub.GammaRule):
    def __init__(self, factor):
        self.factor = factor

    def choose(self, S, Y):
        s, y = S[:, -1], Y[:, -1]
        return (self.factor * (y @ y) / (s @ y) if s @ y > 0 else None), 0


class Cauchy(trsub.SubproblemSolver):
    def __init__(self, share):
        self.share = share

    def find_step(self, B, g, radius):
        length = self.share * radius / np.linalg.norm(g)
        curvature = g @ (B @ g)
        if curvature > 0:
            length = min(length, g @ g / curvature)
        value = length * (length * curvature / 2 - g @ g)
        return trsub.Solution(-length * g, value, None, "cauchy")


class Spy(trsub.OBS):
    """Keeps the adapter that it was last given."""

    def find_step(self, B, g, radius):
        vars(self)["seen"] = B
        return super().find_step(B, g, radius)


@attrs.frozen
class NamedSteihaug(trsub.Steihaug):
    name: str = "mine"


class StayPut(CaseHandler):
    def applies(self, problem):
        return not problem.coordinates.any() and problem.lowest >= 0

    def solve(self, problem):
        return DiagonalSolution(0 * problem.coordinates, 0.0, "stay")


class Textbook(trsub.RadiusRule):
    def __init__(self, growth):
        self.growth = growth

    def next_radius(self, trial):
        if trial.ratio < 0.25:
            return trial.length / 2
        return max(trial.radius, self.growth * trial.length * (trial.ratio > 0.75))


class Secant(trsub.Scaling):
    def __init__(self, weight):
        self.weight = weight

    def update(self, diagonal, s, y, sums):
        diagonal += self.weight * diagonal.mean() * y * y / (y @ y)


class Logged(trsub.TrustRegion):
    def __init__(self, x0, **settings):
        super().__init__(x0, **settings)
        self.log = []

    def tell(self, f, g):
        self.log.append(float(f))
        return super().tell(f, g)


class LargerComplement(trsub.LatestGamma):
    def complement_gamma(self, S, Y, gamma):
        return 3 * gamma
