"""Run tasks on the active Dask scheduler, and report each as it finishes."""

import contextlib
import itertools
import logging
import os
import queue
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

import dask
import dask.local
import dask.threaded
import scipy.linalg  # noqa: F401  # loaded now, so that the limit below reaches its BLAS too
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from xfme._errors import XfmeError, check_count, first_line, import_extra

_WINDOW = 256  # tasks, or 16 for each thread of a cluster
# While no task finishes, the cluster is checked for workers so often, and so many times.
_LOOK_SECONDS = 5.0
_MOST_LOOKS = 6
_LOCAL_CLUSTER = {
    # Handing freed memory back to the system at once would double the time of a fit.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # A worker is one core: Dask limits BLAS, and Zarr would start a thread for every core.
    "distributed.nanny.environ.ZARR_THREADING__MAX_WORKERS": 1,
    # Before Python 3.11.9, sampling the stack can deadlock with the garbage collector.
    "distributed.worker.profile.enabled": False,
}


class ClusterError(XfmeError):
    """The scheduler or its workers have failed."""


class Call(NamedTuple):
    """A function with its arguments. The block of samples with this `key` is passed after them."""

    function: Callable[..., None]
    arguments: tuple[Any, ...]
    key: Any = None


def run_tasks(
    samples: Any, calls: Iterable[Call], advance: Callable[[], None], is_shared: bool = True
) -> None:
    """Run the calls a window at a time, so that neither client nor scheduler holds them all.

    Unless what they write to `is_shared` between processes, they run in this one.
    """
    get = dask.base.get_scheduler() or dask.threaded.get
    if not is_shared and get is not dask.local.get_sync:
        get = dask.threaded.get
    calls = iter(calls)
    client = _client_of(get)
    size = max(_WINDOW, _WINDOW // 16 * sum(client.nthreads().values())) if client else _WINDOW
    while window := list(itertools.islice(calls, size)):
        needed = [call.key for call in window if call.key]
        name = f"xfme-{os.urandom(8).hex()}"
        graph = dict(samples.__dask_optimize__(samples.__dask_graph__(), needed)) if needed else {}
        keys = [(name, number) for number in range(len(window))]
        for key, (function, arguments, block) in zip(keys, window, strict=True):
            graph[key] = (partial(function, *arguments), *([block] if block else []))
        if client:
            _on_cluster(client, graph, keys, advance)
        else:
            _locally(get, graph, keys, advance)


def _locally(get: Any, graph: Any, keys: list[Any], advance: Callable[[], None]) -> None:
    wanted = set(keys)

    def finished(key: Any, *_: Any) -> None:
        if key in wanted:
            advance()

    # Leaving the pool waits for tasks in flight, so nothing writes after a failure is raised.
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    with threadpool_limits(1), Callback(posttask=finished), pool:
        get(graph, keys, **({"pool": pool} if get is dask.threaded.get else {}))


def _client_of(get: Any) -> Any:
    distributed = sys.modules.get("distributed")
    owner = getattr(get, "__self__", None)
    owner = owner.client if isinstance(owner, _Watched) else owner
    return owner if distributed and isinstance(owner, distributed.Client) else None


def _on_cluster(client: Any, graph: Any, keys: Any, advance: Callable[[], None]) -> Any:
    """Compute some keys, and say what has happened if the cluster cannot."""
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    with _blaming_cluster(client):
        nested = client.get(graph, keys, sync=False)
        futures = list(dask.core.flatten([nested]))
        try:
            for future in futures:
                future.add_done_callback(finished.put)
            for _ in futures:
                if (future := _next(client, finished)).status != "finished":
                    future.result()
                advance()
            return client.gather(nested)
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.cancel(futures)


def _next(client: Any, finished: "queue.SimpleQueue[Any]") -> Any:
    """Wait for a task. Workers that this process has asked a queue for may take any time."""
    looks = 0
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=_LOOK_SECONDS)
        if client.status != "running":
            raise CancelledError
        looks = 0 if client.nthreads() else looks + 1
        if looks == 1:
            warnings.warn("The cluster has no workers; waiting for some.", stacklevel=2)
        if looks >= _MOST_LOOKS and not getattr(client.cluster, "plan", None):
            raise ClusterError(
                f"The cluster has had no workers for {looks * _LOOK_SECONDS:g} s; start some, and "
                "run again. What is finished is kept."
            )


@contextlib.contextmanager
def _blaming_cluster(client: Any) -> Iterator[None]:
    """Raise a lost worker or scheduler as a `ClusterError` that says what to do."""
    distributed = sys.modules["distributed"]
    try:
        yield
    except (distributed.KilledWorker, MemoryError) as error:
        raise ClusterError(
            "A worker ran out of memory, or was killed, each time that it ran a task. Give the "
            "workers more memory, or lower memory= (--memory), and run again."
        ) from error
    except XfmeError:
        raise
    except (Exception, CancelledError) as error:
        if client.status == "running" and not isinstance(
            error, CancelledError | distributed.comm.CommClosedError
        ):
            raise
        raise ClusterError(
            "The connection to the scheduler was lost. What is finished is kept; start the "
            "cluster anew, and run again."
        ) from error


@dataclass(frozen=True)
class _Watched:
    """A Dask scheduler that computes on a cluster, and reports the cluster's failures as that."""

    client: Any

    def get(self, graph: Any, keys: Any, **_: Any) -> Any:
        return _on_cluster(self.client, graph, keys, lambda: None)


@contextlib.contextmanager
def _shielding_children() -> Iterator[None]:
    """Keep Ctrl-C from the processes started here, so that this one can end them in order."""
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
                    silence_logs=logging.CRITICAL,
                )
                address = stack.enter_context(local).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(address))
        except (OSError, ValueError) as error:
            raise XfmeError(
                f"Cannot reach a scheduler at {address}: {first_line(error)}"
            ) from error
        stack.enter_context(dask.config.set(scheduler=_Watched(client).get))
        yield
