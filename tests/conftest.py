import gc
import os
import signal

import jaxlib.version
import pytest


def pytest_configure(config):
    """Most of the time goes to tracing and compiling short runs, and this saves 40% of it.

    With `-m slow`, XLA optimises as it does for users.
    """
    gc.set_threshold(100_000, 20, 100)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only profilers read these
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core already has a worker
    flags = "--xla_backend_optimization_level=0"
    if jaxlib.version.__version_info__ < (0, 11):  # an unknown flag is fatal
        flags += " --xla_cpu_use_fusion_emitters=false"
    if config.option.markexpr != "slow":
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True)
def ctrl_c_as_in_a_terminal():
    """A job started in the background inherits an ignored SIGINT."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
