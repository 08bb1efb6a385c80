"""SSM and LSTRS, the global solvers that need only products with B.

Both work in the units of a ``UnitProblem``, in which the radius is 1. The step is called
x, its multiplier sigma, and its residual is ``(B + sigma*I) x + g``.
"""
