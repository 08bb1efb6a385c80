"""
Leaving a saddle point
======================

The method of [Brust2017]_ in a trust-region loop of your own. An L-SR1 matrix learns that
the function curves downwards, and OBS follows that direction.
"""

import matplotlib.pyplot as plt
import numpy as np

import trsub

# %%
# This function has a saddle point at the origin, and the minimum 0 at ``(0, 1)`` and
# ``(0, -1)``. From the start, the gradient leads almost exactly to the saddle point.


def f(x):
    return np.cosh(x[0]) - 1 + (x[1] ** 2 - 1) ** 2 / 20


def gradient(x):
    return np.array([np.sinh(x[0]), x[1] * (x[1] ** 2 - 1) / 5])


start = np.array([-1.5, 1e-4])

# %%
# The loop is Algorithm 6.2 of [Nocedal2006]_. It updates B even after a rejected step,
# since that step shows where the model is wrong.


def trust_region(x, B, solver, radius=0.5):
    """Return the iterates, and the lowest eigenvalue of B at each."""
    value, g = f(x), gradient(x)
    path, lowest = [x], [B.spectrum().min]
    for _ in range(100):
        solution = solver.solve(B, g, radius)
        s = solution.step
        new_value, new_g = f(x + s), gradient(x + s)
        ratio = (new_value - value) / solution.value  # actual / predicted decrease
        B.update(s, new_g - g)
        if ratio > 1e-4:
            x, value, g = x + s, new_value, new_g
        if ratio < 0.1:
            radius /= 2
        elif ratio > 0.75 and np.linalg.norm(s) > 0.8 * radius:
            radius *= 2
        path.append(x)
        lowest.append(B.spectrum().min)
        if np.linalg.norm(g) < 1e-7:
            break
    return np.array(path), lowest


# %%
# Each line here differs from the first in the solver or in the operator. All three
# matrices start from the identity.

runs = {
    "L-SR1, OBS": trust_region(start, trsub.LSR1(2, gamma=1.0), trsub.OBS()),
    "L-SR1, Steihaug": trust_region(start, trsub.LSR1(2, gamma=1.0), trsub.Steihaug()),
    "L-BFGS, OBS": trust_region(start, trsub.LBFGS(2, gamma=1.0), trsub.OBS()),
}
for name, (path, _) in runs.items():
    print(f"{name:16} {len(path) - 1:3} iterations, ends at {path[-1].round(4) + 0}")

# %%
# The lowest eigenvalue of the Hessian is -0.2 at the saddle point. L-SR1 finds it, and
# both solvers then take a long step along its eigenvector. L-BFGS is always positive
# definite, so it moves away only as fast as the gradient grows.

figure, panels = plt.subplot_mosaic(
    [["path", "f"], ["path", "lowest"]], figsize=(8, 4.4), layout="constrained"
)
grid = np.meshgrid(np.linspace(-1.6, 0.6, 100), np.linspace(-1.4, 1.4, 100))
panels["path"].contour(*grid, f(grid), np.geomspace(0.05 / 16, 1.6, 10), colors="0.8")
for (name, (path, lowest)), style in zip(runs.items(), ["o-", "x--", ".:"], strict=True):
    panels["path"].plot(*path.T, style, label=name, fillstyle="none")
    panels["f"].semilogy(f(path.T), style, fillstyle="none")
    panels["lowest"].plot(lowest, style, fillstyle="none")
panels["path"].set(xlabel="x[0]", ylabel="x[1]")
panels["path"].legend(loc="upper left")
panels["f"].set(ylabel="f", ylim=(1e-10, 10))
panels["lowest"].axhline(0, color="0.8", zorder=0)
panels["lowest"].set(
    xlabel="iteration", ylabel="lowest eigenvalue of B", ylim=(-0.4, 1.2)
)
plt.show()
