"""What a store costs as it grows, and on a cluster: python benchmarks/growth.py [PART...]"""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import distributed
import icechunk
import mne
import numpy as np
import psutil
import scipy.signal
import xarray as xr
import zarr
from harness import best_times, print_table, recording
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
            while not any(target.glob("_work/done/c/*")):
                time.sleep(0.05)
            seconds = time.perf_counter() - began
            peak = 0
            for _ in range(200):
                peak = max(peak, psutil.Process(run.pid).memory_info().rss)
                time.sleep(0.05)
            run.kill()
        rows.append((f"{blocks:,}", f"{seconds:.1f}", f"{peak / 2**20:.0f}"))
    print_table("Starting", ("blocks", "seconds to the first", "MiB, with the threads"), rows)


def cpu_seconds(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def size(folder: str) -> int:
    return sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())


def add_session(number: int, shape: tuple[int, int, int], first_channel: int = 0) -> None:
    n_channels, n_replicates, n_samples = shape
    x = xfme.simulate(
        n_replicates=n_replicates,
        n_samples=n_samples,
        batch={"channel": n_channels},
        effect=0.3,
        block_length=5,
        dtype="float32",
        seed=number,
    ).signal
    os.makedirs("in", exist_ok=True)
    names = [f"E{first_channel + place:02}" for place in range(n_channels)]
    x.assign_coords(channel=names).to_netcdf(f"in/{number:03}.nc")


def update() -> None:
    def seconds(target: Any = "fit.zarr") -> float:
        return cpu_seconds(lambda: fit("in/*.nc", target, update=True, formula="condition"))

    def commit() -> int:
        session = repository.writable_session("main")
        seconds(session.store)
        session.commit("More sessions")
        return size("repository")

    for number in range(2, 102, 2):
        add_session(number, (16, 200, 1024))
    fit("in/002.nc", "warm.zarr", formula="condition")
    whole = seconds()
    files = sum(len(names) for *_, names in os.walk("fit.zarr"))
    rows = [(f"50 sessions, in {files} files", f"{whole:.1f}", "1", "")]
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage("repository"))
    before = commit()
    one = before / 50
    for name, arguments in (
        ("one more at the end", (200, (16, 200, 1024))),
        ("one more at the start", (0, (16, 200, 1024))),
        ("one more in the middle, with 260 trials and another channel", (51, (16, 260, 1024), 1)),
    ):
        add_session(*arguments)
        own = seconds()
        after = commit()
        rows.append((name, f"{own:.2f}", f"{own / whole:.2f}", f"{(after - before) / one:.2f}"))
        before = after
    header = ("run", "CPU seconds", "share", "growth of an Icechunk repository, in sessions")
    print_table("Updating sessions of 16 x 200 x 1024", header, rows)


def questions() -> None:
    calls = {
        "band": lambda stored: stored.fme.band("condition").compute(),
        "summary": lambda stored: stored.fme.summary(),
        "pool": lambda stored: stored.fme.pool("session").compute(),
    }
    for number in range(150):
        add_session(number, (4, 40, 128))
    for call in calls.values():
        call(fit("in/00[0-7].nc", "warm.zarr", formula="condition"))
    whole = cpu_seconds(lambda: fit("in/*.nc", formula="condition"))
    loaded = xfme.open_fit("fit.zarr").load()
    rows = []
    for name, call in calls.items():
        own = cpu_seconds(lambda call=call: call(xfme.open_fit("fit.zarr")))
        in_memory = cpu_seconds(partial(call, loaded))
        rows.append((name, f"{own:.2f}", f"{in_memory:.2f}", f"{own / whole:.2f}"))
    header = ("question", "CPU seconds, with opening", "in memory", "share of the fit")
    print_table(f"150 sessions of 4 x 40 x 128, fitted in {whole:.1f} s", header, rows)


def precision() -> None:
    """Compare a store in single precision with the fit of the same files in memory."""
    x = recording("eeg_arithmetic")
    info = mne.create_info(x.channel.values.tolist(), 125.0, "eeg")
    conditions, codes = np.unique(x.condition, return_inverse=True)
    events = np.column_stack([250 * np.arange(len(codes)), 0 * codes, 1 + codes])
    names = {str(name): code for code, name in enumerate(conditions, 1)}
    os.mkdir("in")
    for own in x.transpose("subject", "trial", "channel", "time"):
        epochs = mne.EpochsArray(1e-6 * own.values, info, events, 0, names, verbose="error")
        epochs.save(f"in/{own.subject.item()}-epo.fif", verbose="error")
    stored = fit("in/*.fif", formula="condition")
    double = xfme.open_recording("in/*.fif").load().fme.fit(formula="condition")
    calls = {
        "a subject's band": lambda own: own.isel(session=0).fme.band("condition").upper,
        "a subject's p-values": lambda own: own.isel(session=0).fme.test("condition").p_value,
        "the study's band": lambda own: own.fme.pool("session").fme.band("condition").upper,
        "the study's p-values": lambda own: own.fme.pool("session").fme.test("condition").p_value,
    }
    rows = [
        (name, f"{float(abs(call(stored) - call(double)).max()):.1e}")
        for name, call in calls.items()
    ]
    fit("in/*.fif", "low.zarr", formula="condition", fmax=45)
    shares = [size(name) / size("in") for name in ("fit.zarr", "low.zarr")]
    title = "36 files of epochs: the store takes {:.2f} of them, or {:.2f} up to 45 Hz".format(
        *shares
    )
    print_table(title, ("answer", "largest difference from double precision"), rows)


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
        "fit_store of 640 x 590 x 2048": lambda: (
            fit("x.zarr"),
            json.loads(xr.open_zarr("fit.zarr").attrs["run"])["tasks"],
        )[1],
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
    for part in sys.argv[1:] or ("start", "update", "questions", "precision", "plain", "cluster"):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            globals()[part]()
