"""What a store costs as it grows, and on a cluster: python benchmarks/growth.py [PART...]"""

import contextlib
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np
import psutil
import scipy.signal
import xarray as xr
import zarr
from harness import best_times, print_table
from out_of_core import write_store

import xfme

DIMS = ("session", "channel", "trial", "time")


def fit(source: Any, target: str = "fit.zarr", **options: Any) -> xr.Dataset:
    return xfme.fit_store(source, target, progress=False, **options)


def empty_store(path: str, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
    """Only metadata: every chunk reads as zero."""
    zarr.open_group(path, mode="w").create_array(
        "v", shape=shape, chunks=chunks, dtype="f4", dimension_names=DIMS, attributes={"fs": 1e3}
    )


def start() -> None:
    rows = []
    for blocks in (1000, 100_000):
        source = f"{blocks}.zarr"
        target = Path(f"fit{blocks}.zarr")
        empty_store(source, (blocks // 10, 100, 590, 2048), (1, 10, 590, 2048))
        began = time.perf_counter()
        with subprocess.Popen([sys.executable, "-m", "xfme", "fit", source, target]) as run:
            while not any(target.glob("_work/done/fit-*")):
                time.sleep(0.05)
            seconds = time.perf_counter() - began
            peak = 0
            for _ in range(200):
                peak = max(peak, psutil.Process(run.pid).memory_info().rss)
                time.sleep(0.05)
            run.kill()
        rows.append((f"{blocks:,}", f"{seconds:.1f}", f"{peak / 2**20:.0f}"))
    print_table("Starting", ("blocks", "seconds to the first", "MiB, with the threads"), rows)


def update() -> None:
    def add(number: int, n_replicates: int = 200) -> None:
        x = xfme.simulate(
            n_replicates=n_replicates,
            n_samples=1024,
            batch={"channel": 32},
            dtype="float32",
            seed=number,
        )
        x.signal.to_zarr(f"in/{number:03}.zarr", consolidated=False)

    def seconds() -> float:
        began = time.perf_counter()
        fit("in/*.zarr", update=True)
        return time.perf_counter() - began

    for number in range(1, 51):
        add(number)
    whole = seconds()
    files = sum(len(names) for *_, names in os.walk("fit.zarr"))
    rows = [(f"50 sessions, in {files} files", f"{whole:.1f}", "1")]
    for name, arguments in (
        ("one more at the end", (51,)),
        ("one more at the start", (0,)),
        ("one more, with more trials", (52, 220)),
    ):
        add(*arguments)
        rows.append((name, f"{(own := seconds()):.1f}", f"{own / whole:.2f}"))
    print_table("Updating sessions of 32 x 200 x 1024", ("run", "seconds", "share"), rows)


def plain() -> None:
    def mean_log(values: Any) -> Any:
        return np.log(scipy.signal.periodogram(values, window="hann")[1][..., 1:-1]).mean(axis=-2)

    def by_hand() -> None:
        values = da.from_zarr("x.zarr/signal")
        chunks = (values.chunks[0], (1023,))
        spectra = values.map_blocks(mean_log, drop_axis=1, chunks=chunks, dtype="f4")
        spectra.to_zarr("plain.zarr", overwrite=True)

    write_store(Path("x.zarr"), 256, 590, (1, 590))
    calls = {
        "mean log-periodogram": by_hand,
        "fit_store": lambda: fit("x.zarr", overwrite=True),
        "fit_store, predict=False": lambda: fit("x.zarr", "b.zarr", overwrite=True, predict=False),
    }
    times = []
    for threads in (1, 2):
        with dask.config.set(num_workers=threads):
            times.append(best_times(calls))
    one, two = times
    base = two["mean log-periodogram"]
    rows = [
        (name, f"{one[name]:.1f}", f"{two[name]:.1f}", f"{two[name] / base:.2f}") for name in calls
    ]
    print_table("256 x 590 x 2048", ("", "one thread, s", "two, s", "ratio on two"), rows)


@contextlib.contextmanager
def processes() -> Iterator[Any]:
    """A scheduler and two workers of 1 GB, each a process of its own."""
    local = ["--host", "127.0.0.1", "--scheduler-file", "scheduler.json", "--no-dashboard"]
    local += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads=1", "--memory-limit=1GB", "--no-nanny"]
    settings = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
    with contextlib.ExitStack() as stack:
        for arguments in (["scheduler", "--port=0"], worker, worker):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            own = subprocess.Popen(command, env=os.environ | settings, stderr=subprocess.DEVNULL)
            stack.enter_context(own)
            stack.callback(own.kill)
        with distributed.Client(scheduler_file="scheduler.json") as client:
            client.wait_for_workers(2)
            yield client
    os.remove("scheduler.json")


def usage() -> tuple[float, float]:
    """This process's seconds of CPU, and its peak in MiB."""
    return time.process_time(), peak_memory()


def peak_memory() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # the other figure is inherited from the parent
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cluster() -> None:
    x = xfme.simulate(
        n_replicates=60, n_samples=512, effect=0.3, block_length=3, dtype="float32", lazy=True,
        batch={"session": 20, "channel": 10},
    ).signal  # fmt: skip
    x.fme.fit(formula="condition").compute().chunk(session=1, channel=1).to_zarr("small.zarr")
    write_store(Path("x.zarr"), 640, 590, (1, 590))
    small = xfme.open_fit("small.zarr")
    calls = {
        "fit_store of 640 x 590 x 2048": lambda: fit("x.zarr").status.data.npartitions,
        "test": lambda: small.fme.test("condition").compute().p_value.size,
        "band": lambda: small.fme.band("condition").compute().upper[..., 0].size,
        "pool": lambda: (small.fme.pool("session").compute(), small.status.size)[1],
    }
    rows = []
    for name, call in calls.items():
        with processes() as client:

            def spent(client: Any = client) -> Any:
                client.run(lambda: __import__("xfme._stores.tasks") and None)
                workers = np.array(list(client.run(usage).values()))
                own = client.run_on_scheduler(usage), usage()
                return np.array([(workers[:, 0].sum(), workers[:, 1].max()), *own])

            before = spent()
            blocks = call()
            after = spent()
        each = 1000 * (after - before)[:, 0] / blocks
        rows.append((name, str(blocks), *(f"{ms:.0f}" for ms in each), f"{after[0, 1]:.0f}"))
    header = ("call", "blocks", "worker, ms", "scheduler, ms", "client, ms", "a worker's peak MiB")
    print_table("CPU time for each block", header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("start", "update", "plain", "cluster"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            globals()[part]()
