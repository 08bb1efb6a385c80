"""
A fit with error bars
=====================

Fit a spectral line on a flat background to photon counts. Then find the uncertainty of
the parameters, of the curve, and of the line's area.
"""

import matplotlib.pyplot as plt
import numpy as np

import trsub


def line(wavelength, height, centre, width, background):
    return height * np.exp(-(((wavelength - centre) / width) ** 2) / 2) + background


rng = np.random.default_rng(1)
wavelength = np.linspace(654, 659, 36)  # in nm
truth = [120, 656.3, 0.4, 200]
counts = rng.poisson(line(wavelength, *truth))
sigma = np.sqrt(counts)

# %%
# The standard deviations of counts are known, so pass ``absolute_sigma=True``. Without
# it, they would be rescaled to match the scatter of the residuals. If the model is right,
# chi-squared is near the number of degrees of freedom.

popt, pcov, info, _, _ = trsub.curve_fit(
    line,
    wavelength,
    counts,
    p0=[50, 656, 1, 150],
    sigma=sigma,
    absolute_sigma=True,
    bounds=(0, np.inf),
    full_output=True,
)
names, errors = ["height", "centre", "width", "background"], np.sqrt(pcov.diagonal())
for name, value, error, true in zip(names, popt, errors, truth, strict=True):
    print(f"{name:>10} = {value:8.3f} ± {error:.3f}   (true: {true})")
chi_squared = np.sum(info["fvec"] ** 2)
print(f"chi-squared is {chi_squared:.1f}, for {len(counts) - 4} degrees of freedom")

# %%
# Height and width are correlated, so their errors cannot be combined one by one. Draw
# parameters from the whole covariance instead, and compute what you need from each draw.

draws = rng.multivariate_normal(popt, pcov, 2000)
areas = np.sqrt(2 * np.pi) * draws[:, 0] * draws[:, 2]
print(f"area = {areas.mean():.0f} ± {areas.std():.0f} counts nm")

fine = np.linspace(654, 659, 200)
low, high = np.percentile(line(fine, *draws.T[:, :, None]), [2.5, 97.5], axis=0)

figure, (top, bottom) = plt.subplots(
    2, sharex=True, figsize=(7, 4.4), height_ratios=[3, 1], layout="constrained"
)
top.errorbar(wavelength, counts, sigma, fmt="k.", elinewidth=1, label="data")
top.plot(fine, line(fine, *popt), label="fit")
top.fill_between(fine, low, high, alpha=0.3, label="95% band")
top.set_ylabel("counts")
top.legend()
bottom.axhline(0)
bottom.plot(wavelength, -info["fvec"], "k.")
bottom.set(xlabel="wavelength (nm)", ylabel="misfit / sigma")
plt.show()
