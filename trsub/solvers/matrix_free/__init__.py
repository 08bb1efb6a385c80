"""What SSM and LSTRS share: the problem, its subspaces, and the final check."""
