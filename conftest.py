"""Settings for the tests and for the examples in docstrings."""

import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import pytest

import varpro_jax as vp
from benchmarks.datasets import DATA
from varpro_jax._jax.running import clear_caches

jax.config.update("jax_enable_x64", True)

# Nearly all the tests' time is compilation, which these flags cut to a third.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads spin and starve other workers
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace: dict[str, Any]) -> None:
    doctest_namespace.update(jax=jax, jnp=jnp, vp=vp)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code() -> Iterator[None]:
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    clear_caches()
    jax.clear_caches()


@pytest.fixture
def public_data() -> None:
    if not DATA.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop(f"The public data sets are not in {DATA}. Set VARPRO_JAX_DATA to their folder.")


@pytest.fixture
def float32() -> Iterator[None]:
    with jax.enable_x64(False):
        yield
