"""
A map of fitted parameters
==========================

In magnetic resonance imaging, the signal of each pixel decays with a time T2 that depends
on the tissue. Fit that decay in all pixels of an image with one call.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import trsub


def decay(time, signal, T2):
    return signal * np.exp(-time / T2)


rng = np.random.default_rng(0)
y, x = np.mgrid[-1:1:128j, -1:1:128j]
is_tissue = (x / 0.8) ** 2 + (y / 0.95) ** 2 < 1
T2 = 70 + 20 * y  # in ms
T2[np.hypot(x - 0.3, y + 0.3) < 0.2] = 140
T2[np.hypot(x + 0.3, y - 0.2) < 0.25] = 35
signal = is_tissue * (1000 - 400 * x)

time = np.linspace(10, 160, 16)
images = decay(time, signal[..., None], T2[..., None]) + rng.normal(0, 15, (128, 128, 16))

# %%
# The echoes are along the last axis; use ``np.moveaxis`` if yours come first. The
# background holds only noise, so mark it with NaN. Those pixels are not fitted, and one
# warning counts them. Each of the others starts from its own first echo.

first_echo = images[..., 0].copy()
images[first_echo < 100] = np.nan
p0 = np.stack([first_echo, np.full_like(first_echo, 80)], axis=-1)

with warnings.catch_warnings(record=True, action="always") as caught:
    popt, pcov = trsub.curve_fit(decay, time, images, p0, bounds=(0, np.inf), batch=True)
print(caught[0].message)

# %%
# The standard errors come with the map. Here the truth is known, and about 95% of the
# pixels should be within two standard errors of it.

fitted, errors = popt[..., 1], np.sqrt(pcov[..., 1, 1])
is_within = np.abs(fitted - T2) < 2 * errors
print(f"{is_within[is_tissue].mean():.0%} of {is_tissue.sum()} pixels")

maps = {"first echo": first_echo, "T2 (ms)": fitted, "standard error of T2 (ms)": errors}
figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
for axis, (title, values) in zip(axes, maps.items(), strict=True):
    figure.colorbar(axis.imshow(values, cmap="gray" if values is first_echo else None))
    axis.set_title(title)
    axis.set_axis_off()
plt.show()
