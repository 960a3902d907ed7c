import gc
import os
import signal
from pathlib import Path

import jaxlib.version
import pytest

# CI repeats these with other versions. The rest go the same ways into each library.
DEPENDS_ON = {
    "jax_version": """core engine/native engine/test_engines engine/test_jax_features
        engine/test_devices engine/test_record engine/test_simulate engine/test_stored migrations
        sa/test_protocol sa/test_sparsity sa/test_optax_rule sa/test_root_finding
        qlearning/test_actors qlearning/test_networks qlearning/test_own_parts
        qlearning/test_replay sa/test_gauss_newton
        qlearning/test_pytrees qlearning/test_simulators experience/test_agent theory/test_flow
        test_package""",
    "colab_pins": """engine/native engine/test_engines sa/test_sparsity plot tables/test_sources
        logs/test_reading results/test_frame mdps/formats/test_archives mdps/solvers/test_solvers
        experience/test_fit theory/test_equilibria test_convex test_notebooks""",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for mark, places in DEPENDS_ON.items():
        paths = [Path(__file__).parent / place for place in places.split()]
        assert all(path.is_dir() or path.with_suffix(".py").is_file() for path in paths)
        for item in items:
            if any(item.path.with_suffix("").is_relative_to(path) for path in paths):
                item.add_marker(mark)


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
