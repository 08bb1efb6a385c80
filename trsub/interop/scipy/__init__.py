"""The parts of :mod:`trsub.scipy`, and the Hessian approximation for SciPy's methods."""
