import gc
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # JAX's caches make each full collection slow

# The other files spend their time compiling programs that run once, so they skip the optimiser.
OPTIMISED = {"docs", "papers", "peers", "precision", "repair_limit", "simulate", "store", "sweep"}


@pytest.fixture(autouse=True, scope="module")
def compiler_effort(request):
    optimised = request.path.stem.removeprefix("test_") in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture
def outside_data():
    """The folder of public data that is kept beside the checkout, not in it."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the outside data folder ../shared/data is absent")
    return folder


@pytest.fixture
def float32():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
