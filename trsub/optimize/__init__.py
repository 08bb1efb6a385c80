"""The trust-region method for unconstrained minimization."""
