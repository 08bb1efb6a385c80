"""Compact symmetric operators, and the quasi-Newton types built on them."""
