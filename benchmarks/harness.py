"""What the benchmarks share: timing, tables, and work spread over processes."""

import argparse
import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import xarray as xr


def recording(name: str) -> xr.DataArray:
    """One of the real recordings in the folder XFME_DATA."""
    return xr.load_dataset(Path(os.environ["XFME_DATA"]) / f"{name}.nc").signal


def best_times(functions: dict[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """The least seconds of each, taking turns so that all meet the same machine."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(repeats + 1):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: min(values[1:]) for name, values in times.items()}


def in_processes(function: Callable[..., Any], cases: Iterable[Sequence[Any]]) -> list[Any]:
    """Call the function on each case's arguments, one BLAS thread to a process."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, *zip(*cases, strict=True), chunksize=5))


def runs_from_command_line(description: str | None, default: int) -> int:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=default, help="simulated experiments per case")
    return int(parser.parse_args().runs)


def mean_width(result: xr.Dataset) -> float:
    """The mean distance between the limits of a band or an interval."""
    return float((result.upper - result.lower).mean())


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, ready for the docs."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
