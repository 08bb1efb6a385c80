import signal

import numpy as np
import pytest
from hypothesis import settings

pytest.register_assert_rewrite(
    "tests.optimize.driver.version_1", "tests.storage.expected"
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100)
# For the runs on other versions of Python and of the libraries.
settings.register_profile("brief", settings.get_profile("seeded"), max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, and Python leaves it so."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture
def rng():
    return np.random.default_rng(20)
