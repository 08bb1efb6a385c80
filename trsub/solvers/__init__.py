"""Trust-region subproblem solvers, and the check of their solutions."""
