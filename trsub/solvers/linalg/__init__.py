"""Factorizations and Krylov methods that the subproblem solvers build on."""
