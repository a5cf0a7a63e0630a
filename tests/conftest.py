import gc
import os
import signal
import tempfile

import jax
import matplotlib as mpl
import pytest
from hypothesis import settings

from jaxpso.sweeps import execute

mpl.use("Agg")
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")
# A shell starts a background job with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--optimized",
        action="store_true",
        help="compile as users' programs are compiled, which takes about three times as long",
    )


def pytest_configure(config):
    """The tests mostly wait for the compiler, so it gets a cache, and is spared its optimizations.

    The cache starts empty. Workers and subprocesses inherit both settings.
    """
    if not (config.getoption("optimized") or hasattr(config, "workerinput")):
        flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
        if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer knows.
            flags += [
                "--xla_cpu_use_fusion_emitters=false",
                "--xla_cpu_parallel_codegen_split_count=1",
            ]
        os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxpso-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def pytest_collection_finish():
    """Python's collector need not go through all that has been imported, again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def x64():
    from jaxpso.tracing.compat import setting

    with setting("enable_x64", True):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen, listening = [], [True]

    def listen(event, seconds, **_):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()


@pytest.fixture
def programs(monkeypatch):
    """A list that gets each program that a sweep asks for."""
    seen, fit = [], execute.fit_program

    def watched(*args, **options):
        seen.append(fit(*args, **options))
        return seen[-1]

    monkeypatch.setattr(execute, "fit_program", watched)
    return seen


@pytest.fixture
def computed(monkeypatch):
    """A list that gets the number of each row that is started or resumed."""
    seen, block = [], execute.Block

    def watched(work, listener):
        seen.extend(work.group.row_numbers(work.items).ravel())
        return block(work, listener)

    monkeypatch.setattr(execute, "Block", watched)
    return seen
