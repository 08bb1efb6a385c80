"""
The cases in pictures
=====================

The step for a multiplier ``sigma`` is ``p = -(B + sigma*I)^-1 g``. A global solution
needs ``sigma`` right of the shaded range, and either a step that reaches the boundary
(a root of the curve) or the least ``sigma`` allowed.
"""

import matplotlib.pyplot as plt

import trsub

# %%
# Diagonal matrices show every case. Newton's method starts left of the root and
# rises to it. In the hard case the curve has no root in the white range, and the
# step is completed along a lowest eigenvector.

examples = [
    ([1, 2, 4], [1, 1, 2], 2.0),
    ([1, 2, 4], [2, 3, 5], 1.0),
    ([0, 2, 4], [1, 3, 5], 1.0),
    ([0, 2, 4], [0, 1, 2], 1.0),
    ([-2, 1, 4], [1, 4, 6], 1.0),
    ([-2, 1, 4], [0, 2, 2], 1.0),
]
figure, panels = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
for panel, (eigenvalues, g, radius) in zip(panels.flat, examples, strict=True):
    first, second, gamma = eigenvalues
    B = trsub.CompactMatrix(
        gamma, [[1, 0], [0, 1], [0, 0]], [[first - gamma, 0], [0, second - gamma]]
    )
    trsub.plot.secular(B, g, radius, ax=panel)
plt.show()
