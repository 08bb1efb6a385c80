"""Skips the examples in a module or page that needs a large library which is absent."""

import re
from importlib.util import find_spec

import pytest

ABSENT = [name for name in ("jax", "statsmodels", "torch") if find_spec(name) is None]


class Skipped(pytest.File):
    """Stands for a file that cannot be imported or run here."""

    def collect(self):
        """Report the file as skipped."""
        pytest.skip(f"needs one of {', '.join(ABSENT)}")


@pytest.hookimpl(wrapper=True)
def pytest_collect_file(file_path, parent):
    """Replace the collectors of a file that imports such a library at its top level."""
    collectors = yield
    if collectors and ABSENT:
        statement = rf"^(\s*>>> )?(import|from) (trsub\.)?({'|'.join(ABSENT)})\b"
        if re.search(statement, file_path.read_text(encoding="utf-8"), re.MULTILINE):
            return [Skipped.from_parent(parent, path=file_path)]
    return collectors
