"""Nonlinear least squares and curve fitting. Start at ``iteration.py``.

The method is written once, for a stack of independent fits. With k fits, n variables and
m residuals, x has the shape (k, n) and r has the shape (k, m). A single fit has k = 1.
A dense Jacobian is stored transposed, with the shape (k, n, m).
"""
