"""Settings for the tests and the docstring examples."""

import os
from importlib import metadata

import pytest
from hypothesis import HealthCheck, settings

# These are read when the libraries load. Parallel workers leave no cores for BLAS threads. Most of
# the suite's time is compilation, so it is made quick here. A test that starts a new process by
# `cases.run_python` gets JAX's defaults, as users do.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false" * metadata.version("jaxlib").startswith("0.10."),
)

import jax

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers, and later runs, share their compiled programs. `--cache-clear` removes them."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("programs")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        jax.config.update("jax_compilation_cache_max_size", 10**9)  # which also locks the files


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Docstrings of whole analyses, which can carry no mark, run with the manual's code."""
    for item in items:
        if item.nodeid.startswith("georddjax/workflows/"):
            item.add_marker("examples")
