"""Run a step's tasks on the active Dask scheduler, and report each as it finishes."""

import contextlib
import logging
import signal
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing import resource_tracker
from typing import Any

import dask
import dask.threaded
import scipy.linalg  # noqa: F401  # loaded now, so that the limit below reaches its BLAS too
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from xfme._errors import XfmeError, check_count, first_line, import_extra

_LOCAL_CLUSTER = {
    # Handing freed memory back to the system at once would double the time of a fit.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # A worker is one core: Dask limits BLAS, and Zarr would start a thread for every core.
    "distributed.nanny.environ.ZARR_THREADING__MAX_WORKERS": 1,
    # Before Python 3.11.9, sampling the stack can deadlock with the garbage collector.
    "distributed.worker.profile.enabled": False,
}


def run_tasks(tasks: Any, keys: list[Any], advance: Callable[[], None]) -> None:
    """Compute some blocks of a Dask array, and nothing that only the others need."""
    if not keys:
        return
    graph = tasks.__dask_optimize__(tasks.__dask_graph__(), keys)
    get = dask.base.get_scheduler(collections=[tasks])
    distributed = sys.modules.get("distributed")
    if distributed and isinstance(client := getattr(get, "__self__", None), distributed.Client):
        futures = client.get(graph, keys, sync=False)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                future.result()
                advance()
        finally:
            client.cancel(futures)
        return
    wanted = set(keys)

    def finished(key: Any, *_: Any) -> None:
        if key in wanted:
            advance()

    # Leaving the pool waits for tasks in flight, so nothing writes after a failure is raised.
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    with threadpool_limits(1), Callback(posttask=finished), pool:
        get(graph, keys, **({"pool": pool} if get is dask.threaded.get else {}))


@contextlib.contextmanager
def _shielding_children() -> Iterator[None]:
    """Processes started here never get Ctrl-C. This one does, and ends them in order."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # else starting it would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def cluster(address: str | None, workers: int | None) -> Iterator[None]:
    """Make a client active: of the scheduler at `address`, or of so many local processes."""
    if address is None and workers is None:
        yield
        return
    if address is not None and workers is not None:
        raise XfmeError("Give either a scheduler's address or a number of local workers.")
    distributed = import_extra("distributed", extra="cluster")
    with contextlib.ExitStack() as stack:
        if address is None:
            stack.enter_context(dask.config.set(_LOCAL_CLUSTER))
            with _shielding_children():
                local = distributed.LocalCluster(
                    n_workers=check_count("workers", workers),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    protocol="tcp://",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.ERROR,
                )
                address = stack.enter_context(local).scheduler_address
        try:
            stack.enter_context(distributed.Client(address))
        except (OSError, ValueError) as error:
            raise XfmeError(
                f"Cannot reach a scheduler at {address}: {first_line(error)}"
            ) from error
        yield
