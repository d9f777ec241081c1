"""A run that dies. This module is light, since each such process imports it."""

import multiprocessing
import os
import signal
import sys

import xfme

PRELOADED = [
    "xfme._stores.writing", "xfme._sources.opening", "dask.array", "distributed", "zarr",
    "scipy.signal", "scipy.stats", "pytest",
]  # fmt: skip


def killed_run(source, target, memory, fatal_write, among="", **options):
    """Die in the middle of a write: the file is there, but has not yet taken its name."""
    count = iter(range(10**6))

    def audit(event, arguments):
        if event == "os.rename" and among in str(arguments[1]) and next(count) == fatal_write:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(audit)
    xfme.fit_store(source, target, memory=memory, progress=False, **options)


def kill(*arguments, **options):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    process = context.Process(target=killed_run, args=arguments, kwargs=options)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
