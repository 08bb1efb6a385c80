"""What `import trsub` loads, and what it leaves for later."""

import subprocess
import sys

import pytest

import trsub

SCRIPT = """
import sys, trsub
later = {"trsub.scipy", "trsub.testing", "torch", "jax", "matplotlib"}
assert not later & set(sys.modules)
assert callable(trsub.scipy.replace_lbfgsb) and callable(trsub.testing.check_solver)
"""


def test_submodules_load_when_they_are_first_used():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="minimise"):
        _ = trsub.minimise
