"""Saved files and pickles: how they are written, and what each version contains."""
