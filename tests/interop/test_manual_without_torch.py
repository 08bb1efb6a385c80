"""``make docs`` documents the torch optimizer without installing torch."""

import subprocess
import sys

import pytest

SCRIPT = """
from sphinx.ext.autodoc.mock import mock
with mock(["torch"]):
    import trsub.torch
"""


def test_the_optimizer_can_be_imported_with_a_mock_of_torch():
    pytest.importorskip("sphinx")
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
