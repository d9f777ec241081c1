"""Small sessions, and stores that fail or lie on a mock of S3."""

import contextlib
import itertools
import os

import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer


def session(seed, n_trials=16, channels="abc", levels="uv"):
    values = np.random.default_rng(seed).standard_normal((len(channels), n_trials, 64))
    labels = {
        "channel": np.array(list(channels), object),
        "cond": ("trial", np.resize(np.array(list(levels), object), n_trials)),
        "run": ("trial", np.arange(n_trials) // 4 + (seed > 50)),
    }
    return xr.DataArray(values, labels, ("channel", "trial", "time"), "v", {"fs": 64.0})


@contextlib.contextmanager
def failing_after(count, target=None):
    """Let stores write or delete so many keys, and then fill the disk. In memory, only `target`."""
    calls = itertools.count()

    def failing(method):
        async def call(store, *arguments, **options):
            counts = store is target or not isinstance(store, zarr.storage.MemoryStore)
            if counts and next(calls) >= count:
                raise OSError(28, "No space left on device")
            return await method(store, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for kind in (zarr.storage.LocalStore, zarr.storage.MemoryStore, zarr.storage.FsspecStore):
            for name in ("set", "delete"):
                patch.setattr(kind, name, failing(getattr(kind, name)))
        yield


@contextlib.contextmanager
def mock_s3():
    """Serve a bucket on this machine, and yield its URL with the options that reach it."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.lower().endswith("_proxy") or name.startswith("AWS_"):
                patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        try:
            options = {
                "key": "test",
                "secret": "test",
                "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
                "client_kwargs": {"region_name": "eu-west-1"},
            }
            s3fs.S3FileSystem(**options).mkdir(bucket := f"lab{os.urandom(4).hex()}")
            yield f"s3://{bucket}", options
        finally:
            server.stop()
