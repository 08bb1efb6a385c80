"""Adapters for SciPy and PyTorch."""
