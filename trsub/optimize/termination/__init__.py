"""The stopping rule. The docstring of ``monitor.py`` is its overview."""
