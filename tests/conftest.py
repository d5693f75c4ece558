import contextlib
import gc
import os
import random
import sys

import jax
import jaxtyping
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("KERAS_BACKEND", "jax")
# Shape annotations are enforced while testing, so this comes before jaxpale is imported.
jaxtyping.install_import_hook(
    ["jaxpale._ale", "jaxpale._engine", "jaxpale._paths"], "beartype.beartype"
)
jax.config.update("jax_num_cpu_devices", 4)

# Compiling is most of the suite's time, and these flags halve it. CI runs the quickstart
# without them.
if "XLA_FLAGS" not in os.environ:
    flags = ["--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags += [
            "--xla_cpu_use_fusion_emitters=false",
            "--xla_cpu_parallel_codegen_split_count=1",
            "--xla_llvm_disable_expensive_passes=true",
        ]
    os.environ["XLA_FLAGS"] = " ".join(flags)

# Traces live on in JAX's caches, and the collector would walk them again and again.
gc.set_threshold(200_000, 50, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def global_seeds():
    """For libraries that draw from a global generator."""
    random.seed(0)
    np.random.seed(0)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(0)
    if "keras" in sys.modules:
        sys.modules["keras"].utils.set_random_seed(0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error::jaxpale.AccuracyWarning")


@pytest.fixture
def pretend():
    """Takes the arguments of `devices.pretending`, which then hold until the test ends."""
    from jaxpale._engine.devices import pretending

    with contextlib.ExitStack() as stack:
        yield lambda **how: stack.enter_context(pretending(**how))


@pytest.fixture
def xla(pretend):
    pretend(compiled=True)


@pytest.fixture(params=["numpy", "xla"])
def engine(request, pretend):
    pretend(compiled=request.param == "xla")
    return request.param


@pytest.fixture
def unchecked_shapes():
    """For tests that make thousands of small calls, where the checks take most of the time."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
