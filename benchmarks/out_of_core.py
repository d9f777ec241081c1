"""Peak memory and time of `xfme fit` on large stores: python benchmarks/out_of_core.py

It needs about 7 GB of temporary disk space.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import xarray as xr
import zarr
from harness import print_table

import xfme

STORES = {  # channels, replicates, and the chunks of both
    "64 x 590": (64, 590, (1, 590)),
    "640 x 590": (640, 590, (1, 590)),
    "256 x 590, in chunks of 256 x 4": (256, 590, (256, 4)),
    "1 x 200,000": (1, 200_000, (1, 1024)),
}
SAMPLES = 2048


def write_store(path: Path, channels: int, replicates: int, chunks: tuple[int, int]) -> None:
    """Sixteen simulated channels, repeated: units are fitted alone, so that costs the same."""
    x = xfme.simulate(
        n_replicates=replicates,
        n_samples=SAMPLES,
        correlation="serial",
        batch={"channel": min(channels, 16)},
        dtype="float32",
        lazy=True,
    ).signal
    values = x.data
    if channels > 1:
        some = da.from_array(x.values, (min(chunks[0], 16), chunks[1], -1))
        values = da.concatenate([some] * (channels // 16))
    store = xr.Dataset({"signal": (x.dims, values.rechunk((*chunks, -1)))}, {"time": x.time})
    store.to_zarr(path, consolidated=False)


def run(source: Path, *options: str) -> tuple[float, float]:
    """The seconds and the peak MiB of one command."""
    target = source.with_name("fit.zarr")
    shutil.rmtree(target, ignore_errors=True)
    # A process inherits the peak of its parent, so a small one stands between.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-m", "xfme", "fit", str(source), str(target), "--quiet", *options]
    os.sync()
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", measure, *command]))
    seconds = time.perf_counter() - start
    assert not zarr.open_array(target / "status")[...].any()
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def graph() -> None:
    shape = (100, 384, 1000, SAMPLES)
    values = da.zeros(shape, chunks=(1, 8, -1, -1), dtype="float32")
    x = xr.DataArray(values, dims=("session", "channel", "replicate", "time"))
    start = time.perf_counter()
    fit = x.fme.fit()
    built = time.perf_counter()
    tasks = len(dict(fit.__dask_graph__()))
    blocks = fit.status.data.npartitions
    print(
        f"\n100 x 384 x 1000: built in {built - start:.2f} s, and spelt out in "
        f"{time.perf_counter() - built:.1f} s; {blocks} blocks, {tasks / blocks:.0f} tasks each"
    )


if __name__ == "__main__":
    rows = []
    for name, (channels, replicates, chunks) in STORES.items():
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder) / "source.zarr"
            write_store(source, channels, replicates, chunks)
            size = f"{channels * replicates * SAMPLES * 4 / 1e9:.1f}"
            for options in [()] + [("--workers", "1"), ("--workers", "2")] * (channels == 640):
                seconds, peak = run(source, *options)
                rows.append((name, " ".join(options), size, f"{seconds:.1f}", f"{peak:.0f}"))
    header = ("channels x replicates", "options", "GB", "seconds", "peak MiB of one process")
    print_table(f"float32, {SAMPLES} samples, {os.cpu_count()} cores", header, rows)
    graph()
