"""
A first subproblem
==================

Build an L-SR1 matrix from a few gradients, minimize its model in a ball, and check
the answer.
"""

import matplotlib.pyplot as plt
import numpy as np

import trsub

# %%
# The function ``sum((x**2 - 1)**2) / 4`` curves downwards near 0. A few steps of
# gradient descent supply pairs: the step ``s``, and the change ``y`` of the gradient.


def gradient(x):
    return x * (x**2 - 1)


n = 100_000
x = np.random.default_rng(0).normal(0, 0.2, n)
B = trsub.LSR1(n, memory=5)
for _ in range(5):
    s = -0.3 * gradient(x)
    B.update(s, gradient(x + s) - gradient(x))
    x += s
print(B)
print(B.spectrum())

# %%
# B is indefinite, so its model has no minimum without a bound on the step.
# :func:`trsub.certify` recomputes the conditions for a global minimizer.

g = gradient(x)
solution = trsub.solve(B, g, radius=10.0)
print(solution)
print(trsub.certify(B, g, 10.0, solution))

# %%
# The spectrum is kept, so another radius costs only two passes over the stored
# vectors. The model is good for short steps, and too optimistic for long ones.

radii = np.linspace(0, 25, 26)
solutions = [trsub.solve(B, g, radius) for radius in radii]
before = np.sum((x**2 - 1) ** 2) / 4
actual = [np.sum(((x + found.step) ** 2 - 1) ** 2) / 4 - before for found in solutions]

plt.figure(figsize=(6, 3.5), layout="constrained")
plt.plot(radii, [found.value for found in solutions], label="model")
plt.plot(radii, actual, label="function")
plt.xlabel("radius")
plt.ylabel("change")
plt.legend()
plt.show()
