"""
Adaptive cubic regularization
=============================

The :doc:`trust-region loop <plot_4_leaving_a_saddle_point>` becomes the method of
[Cartis2011]_ if a cubic term in the model replaces the bound on the step.
"""

import matplotlib.pyplot as plt
import numpy as np

import trsub

# %%
# The function has a saddle point at the origin, and the minimum 0 at ``(0, 1)`` and
# ``(0, -1)``.


def f(x):
    return np.cosh(x[0]) - 1 + (x[1] ** 2 - 1) ** 2 / 20


def gradient(x):
    return np.array([np.sinh(x[0]), x[1] * (x[1] ** 2 - 1) / 5])


def hessian(x):
    return np.diag([np.cosh(x[0]), (3 * x[1] ** 2 - 1) / 5])


# %%
# :func:`trsub.solve_regularized` minimizes ``g'p + p'Bp/2 + weight/3 * ||p||**3``. The
# weight acts like the inverse of a radius: it grows after a poor step, and shrinks after
# a good one. B is an L-SR1 matrix, or the Hessian if that is given.


def cubic_regularization(x, hessian=None, weight=1.0):
    """Return the iterates, and the solution of each subproblem."""
    value, g, B = f(x), gradient(x), trsub.LSR1(len(x), gamma=1.0)
    path, solutions = [x], []
    for _ in range(100):
        solution = trsub.solve_regularized(hessian(x) if hessian else B, g, weight)
        s = solution.step
        new_value, new_g = f(x + s), gradient(x + s)
        ratio = (new_value - value) / solution.value  # actual / predicted decrease
        B.update(s, new_g - g)
        if ratio > 1e-4:
            x, value, g = x + s, new_value, new_g
        if ratio < 0.1:
            weight *= 10
        elif ratio > 0.75:
            weight /= 2
        path.append(x)
        solutions.append(solution)
        if np.linalg.norm(g) < 1e-7:
            break
    return np.array(path), solutions


# %%
# On the line ``x[1] = 0``, every gradient points along the line. No quasi-Newton matrix
# can then learn of the negative curvature across it, so L-SR1 starts slightly off the
# line. With the Hessian, a start on the line gives the :ref:`hard case <hard-case>`, and
# the step leaves the line along an eigenvector.

runs = {
    "L-SR1": cubic_regularization(np.array([-1.5, 1e-4])),
    "Hessian": cubic_regularization(np.array([-1.5, 0.0]), hessian),
}
for name, (path, solutions) in runs.items():
    hard = [k for k, solution in enumerate(solutions, 1) if solution.is_hard]
    print(f"{name:8} ends at {path[-1].round(4) + 0} after {len(solutions)} iterations")
    print(f"{'':8} iterations with the hard case: {hard}")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
grid = np.meshgrid(np.linspace(-1.6, 0.6, 100), np.linspace(-1.4, 1.4, 100))
left.contour(*grid, f(grid), np.geomspace(0.05 / 16, 1.6, 10), colors="0.8")
for name, (path, _) in runs.items():
    left.plot(*path.T, "o-", label=name, fillstyle="none")
    right.semilogy(f(path.T), "o-", fillstyle="none")
left.set(xlabel="x[0]", ylabel="x[1]")
left.legend(loc="upper left")
right.set(xlabel="iteration", ylabel="f", ylim=(1e-10, 10))
right.locator_params(axis="x", integer=True)
plt.show()
