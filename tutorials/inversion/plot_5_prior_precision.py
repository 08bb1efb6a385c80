"""
A prior precision as the initial matrix
=======================================

A rod is heated by an unknown source ``exp(m)``, so that its temperature u solves
``-u'' = exp(m)``. Eight thermometers measure u. We seek the most probable m under a
Gaussian prior, and its uncertainty at each point.

The Hessian is the prior's precision matrix plus a term for the data, which has only a few
large eigenvalues on any mesh. So a quasi-Newton matrix that starts from that precision
has little left to learn.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

import trsub

SENSORS, NOISE = np.linspace(0.05, 0.6, 8), 0.001


def true_m(x):
    return np.sin(2 * np.pi * x)


def discretized(n):
    """Return the cell centers, the map from sources to data, and the prior precision."""
    h = 1 / n
    x = (np.arange(n) + 0.5) * h
    green = np.minimum.outer(SENSORS, x) * (1 - np.maximum.outer(SENSORS, x))
    D = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    mass, stiffness = h * scipy.sparse.eye_array(n), D.T @ D / h
    return x, h * green, (2 * mass + 0.2 * stiffness).tocsc()


x, G, _ = discretized(10_000)
data = G @ np.exp(true_m(x)) + np.random.default_rng(0).normal(0, NOISE, len(SENSORS))

# %%
# This is the basic trust-region method, in the norm of the initial matrix. In that norm
# OBS solves each subproblem exactly, and the radius means the same on every mesh.


def most_probable(G, precision, initial, gamma):
    """Return the minimizer of the negative log-posterior, and the iterations."""

    def objective(m):
        residual = (G @ np.exp(m) - data) / NOISE
        value = (residual @ residual + m @ (precision @ m)) / 2
        return value, np.exp(m) * (residual @ G) / NOISE + precision @ m

    n = G.shape[1]
    B = trsub.PreconditionedQuasiNewton(trsub.LBFGS(n, 20, gamma), initial)
    m, radius = np.zeros(n), 1.0
    f, g = objective(m)
    for iteration in range(5000):
        # One stopping test for all runs: the gradient's norm in the prior covariance.
        if g @ spsolve(precision, g) < 1e-4:
            return m, iteration
        solution = trsub.solve(B, g, radius, norm=B.initial)
        f_trial, g_trial = objective(m + solution.step)
        B.update(solution.step, g_trial - g)
        ratio = (f_trial - f) / solution.value
        if ratio > 0:
            m, f, g = m + solution.step, f_trial, g_trial
        if ratio < 0.25:
            radius /= 4
        elif ratio > 0.75 and solution.multiplier > 0:
            radius *= 2
    raise RuntimeError("no convergence")


# %%
# The prior's part of the Hessian is known exactly, so gamma is fixed at 1. For
# comparison, weights of 1 give the usual L-BFGS matrix.

with_prior, with_identity = {}, {}
for n in (50, 200, 800, 3200):
    x, G, precision = discretized(n)
    m, with_prior[n] = most_probable(G, precision, precision, gamma=1.0)
    if n <= 800:
        with_identity[n] = most_probable(G, precision, np.ones(n), gamma=None)[1]
print("iterations from the prior precision:", with_prior)
print("iterations from the identity:       ", with_identity)

# %%
# The Laplace approximation takes the inverse Hessian at m as the covariance. The pairs of
# a run come from other points, so we take new ones from the Gauss-Newton Hessian at m.
# That is the precision plus ``J'J``, of rank 8, and L-SR1 recovers it from 8 pairs.

J = G * np.exp(m) / NOISE
B = trsub.PreconditionedQuasiNewton(trsub.LSR1(len(m), gamma=1.0), precision)
prior_covariance = B.inverse()
for row in J:
    s = prior_covariance @ row
    B.update(s, precision @ s + J.T @ (J @ s))
deviation = np.sqrt(B.inverse().diagonal())

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.loglog(*zip(*with_identity.items(), strict=True), "o-", label="identity")
left.loglog(*zip(*with_prior.items(), strict=True), "o-", label="prior precision")
left.set(xlabel="cells", ylabel="iterations", ylim=10)
left.legend(title="initial matrix")
band = m - 2 * deviation, m + 2 * deviation
right.fill_between(x, *band, alpha=0.25, label="2 standard deviations")
right.plot(x, m, label="most probable")
right.plot(x, true_m(x), "k--", label="true")
right.plot(SENSORS, np.full(len(SENSORS), -3.0), "k^", label="thermometers")
right.set(xlabel="x", ylabel="m", ylim=(-3.2, 3.2))
right.legend(fontsize="small", ncols=2)
plt.show()

# %%
# The band is narrow among the thermometers, and wide where the prior alone decides.
