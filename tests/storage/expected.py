"""What each release recorded about its samples, and the comparison with that record."""

import functools
import json

import numpy as np

from tests.data import samples


@functools.cache
def _expected(release):
    return json.loads((samples.unpacked() / release / "expected.json").read_text())


def expected(name):
    release, _, key = name.partition("/")
    return _expected(release)[key]


def assert_matches(seen, wanted, tolerance=1e-9, where=""):
    """Compare all that was seen then; today's objects may have more."""
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            assert_matches(seen[key], value, tolerance, f"{where}.{key}")
    elif isinstance(wanted, list) and not (wanted and isinstance(wanted[0], float)):
        for index, pair in enumerate(zip(seen, wanted, strict=True)):
            assert_matches(*pair, tolerance, f"{where}[{index}]")
    elif isinstance(wanted, list | float):
        size = np.abs(np.nan_to_num(wanted, posinf=0)).max()
        np.testing.assert_allclose(seen, wanted, 0, tolerance * size, err_msg=where)
    else:
        assert seen == wanted, where
