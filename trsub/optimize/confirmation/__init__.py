"""The second half of the stopping rule: extra evaluations check the monitor's verdict.

``review.py`` has the overview.
"""
