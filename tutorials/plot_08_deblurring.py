"""
Deblurring with a bound on the norm
===================================

Minimizing ``||A x - d||`` subject to ``||x|| <= radius`` is one trust-region
subproblem, with ``B = A.H @ A`` and ``g = -A.H @ d``. Its multiplier is the Tikhonov
parameter that gives this norm.
"""

import matplotlib.pyplot as plt
import numpy as np

import trsub
from trsub.testing import deblurring

example = deblurring(side=96, noise=0.02)
A, d = example.blur, example.observed  # a PyLops convolution, and an image

# %%
# g has the shape of the image, and so has the step. B is semidefinite by construction,
# so a stationary step is global and the proof of that can be switched off.

solver = trsub.SSM(verify=False, tol=1e-6)
images = {"true": example.sharp, "observed": d}
for share in (0.8, 0.93, 1.2):
    radius = share * np.linalg.norm(example.sharp)
    solution = solver.solve(A.H @ A, -(A.H @ d), radius)
    print(f"{share:4}: multiplier {solution.multiplier:.1e}, {solution.matvecs} products")
    images[f"{share} of the true norm"] = solution.step

# %%
# Too small a radius leaves the image soft, and too large a one fills it with noise.

figure, panels = plt.subplots(1, 5, figsize=(10, 2.4), layout="constrained")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=1)
    panel.set_title(title, fontsize="medium")
    panel.axis("off")
plt.show()
