import gc
import os
from pathlib import Path

import dask
import matplotlib
import pytest
import xarray as xr
from hypothesis import settings
from threadpoolctl import threadpool_limits

import xfme
from xfme._cli import main

matplotlib.use("Agg")
# Before Python 3.11.9, a worker's profiler can deadlock. Examples inherit this setting too.
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the processes that tests start
dask.config.refresh()
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
# `--hypothesis-profile long` draws more examples for tests/generated, and other ones in each run.
settings.register_profile(
    "long", derandomize=False, deadline=None, max_examples=300, database=None, print_blob=True
)
if settings.default is not settings.get_profile("long"):
    settings.load_profile("quick")


def pytest_collection_finish():
    """Collect garbage seldom, since each pass walks the many libraries that are loaded by now.

    `gc.freeze` would hide them from `gc.get_referrers`, on which Hypothesis relies.
    """
    gc.set_threshold(200_000)


@pytest.fixture(scope="session", autouse=True)
def one_core_each(worker_id):
    """Where every core runs tests, threads hand the GIL over faster if they share a core."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if worker_id != "master" and int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) == len(cores):
        os.sched_setaffinity(0, [cores[int(worker_id.removeprefix("gw")) % len(cores)]])


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings. Where it is named, a missing file is a failure."""
    if "XFME_DATA" not in os.environ:
        pytest.skip("XFME_DATA names no folder of real recordings")
    return Path(os.environ["XFME_DATA"]).resolve()


@pytest.fixture(scope="session")
def recording(data):
    return lambda name: xr.load_dataset(data / f"{name}.nc").signal


@pytest.fixture
def x():
    """A small drifting recording at 1 kHz, with two conditions."""
    return xfme.simulate(
        n_replicates=24,
        n_samples=128,
        fs=1000.0,
        correlation="serial",
        effect=0.5,
        block_length=3,
        batch={"channel": 3},
    ).signal.drop_attrs(deep=False)


@pytest.fixture
def nothing_computed():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture
def command(capsys):
    """Run `xfme` in this process, and return its exit code, output and error output."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
