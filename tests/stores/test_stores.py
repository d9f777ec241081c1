"""Fits in stores: resuming, refusing, remote stores and clusters."""

import json
import os
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import distributed
import labs
import numpy as np
import pytest
import s3fs
import xarray as xr
import zarr
from checks import assert_same_fit, assert_saves_everywhere, snapshot
from kills import kill
from storage import mock_s3

import xfme
from xfme._recordings import continuous
from xfme._sources.location import Location
from xfme._stores import tasks
from xfme._stores.target import Target

UNIT = 24 * 128 * 8 * 4  # the memory that one unit of `x` needs
PLANS = {
    "blocks": ((1, 24, 128), UNIT),
    "staged": ((3, 4, 128), UNIT),
    "pieces": ((1, 6, 128), UNIT // 2),
}
MARK = re.compile(r"_work/(done|transformed)/c[/\d]*")
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


def run(source, target, **options):
    return xfme.fit_store(source, target, progress=False, **options)


@pytest.fixture
def save(x, tmp_path):
    def save(plan="blocks"):
        chunks, memory = PLANS[plan]
        x.to_zarr(tmp_path / "x.zarr", encoding={"signal": {"chunks": chunks}}, consolidated=False)
        return tmp_path / "x.zarr", tmp_path / "fit.zarr", memory

    return save


@pytest.fixture
def counted(monkeypatch):
    """The marks that tasks in this process leave."""
    marks, put = [], zarr.storage.LocalStore.set

    async def counting(store, key, value):
        await put(store, key, value)
        marks.extend([key] if MARK.fullmatch(key) else [])

    monkeypatch.setattr(zarr.storage.LocalStore, "set", counting)
    return marks


def marks_in(target):
    keys = (path.relative_to(target).as_posix() for path in target.rglob("*") if path.is_file())
    return set(filter(MARK.fullmatch, keys))


@pytest.mark.parametrize("plan", PLANS)
def test_every_plan_gives_the_fit_in_memory(x, save, plan, tmp_path, counted):
    x[1], x[2, 3] = 0, np.nan
    source, target, memory = save(plan)
    stored = run(source, target, memory=memory, formula="condition")
    assert any("transform" in mark for mark in counted) == (plan != "blocks")
    expected = x.fme.fit(formula="condition")
    xr.testing.assert_allclose(stored, expected)
    assert stored.attrs == expected.attrs
    assert_same_fit(xr.open_zarr(target), expected)
    assert not (target / "_work").exists()
    assert_saves_everywhere(stored.isel(replicate=slice(20)), tmp_path)


def test_a_unit_whose_few_bins_fit_in_a_block_is_fitted_whole(tmp_path):
    x = xfme.simulate(n_replicates=64, n_samples=1024, batch={"channel": 2}).signal
    options = {"fmax": 8, "correlation": "independent"}
    stored = run(x.chunk(replicate=8), tmp_path / "fit.zarr", memory=x[0].nbytes * 2, **options)
    assert stored.predicted.chunksizes["replicate"] == (64,)
    assert_same_fit(stored, x.fme.fit(**options))


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc", "odd [1].zarr"])
@pytest.mark.parametrize("form", ["memory", "dask", "tree"])
def test_objects_as_sources(x, tmp_path, form, name):
    def source(x):
        if form == "tree":
            return xr.DataTree.from_dict({"a": x.to_dataset(), "b": x[:, :9].to_dataset()})
        return x.chunk(channel=1) if form == "dask" else x[0]

    with run(source(x), tmp_path / name) as stored:
        assert_same_fit(stored, source(x).fme.fit())
    before = snapshot(tmp_path)
    run(source(x), tmp_path / name).close()
    changed = x.copy()
    changed[0, 5, 5] = 0
    with pytest.raises(xfme.XfmeError, match="'source'"):
        run(source(changed), tmp_path / name)
    assert snapshot(tmp_path) == before
    with run(source(changed), tmp_path / name, overwrite=True, predict=False) as stored:
        assert "predicted" not in stored
    assert [path.name for path in tmp_path.iterdir()] == [name]


def contents(store):
    """Every byte of a store, but for writes that never took their name."""
    files = snapshot(store).items()
    return {path.relative_to(store): data for path, (data, _) in files if path.suffix != ".partial"}


@pytest.mark.parametrize("plan", PLANS)
def test_a_killed_run_resumes(x, save, plan, tmp_path, counted, monkeypatch):
    source, whole, memory = save(plan)
    renames, replace = [], os.replace
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda *paths: (renames.append(paths), replace(*paths)))
        run(source, whole, memory=memory)
    everything = set(counted)
    laid_out = next(n for n, paths in enumerate(renames) if str(paths[1]).endswith("layout/c/0"))
    first, count = (0, 8) if plan == "blocks" else (laid_out, 6)  # all plans lay out alike
    for fatal in np.linspace(first, len(renames) - 1, count).astype(int):
        target = tmp_path / f"killed{fatal}.zarr"
        kill(source, target, memory, fatal)
        with pytest.raises(xfme.XfmeError):
            xfme.open_fit(target)
        done = marks_in(target)
        counted.clear()
        run(source, target, memory=memory)
        assert contents(target) == contents(whole)
        assert set(counted) == everything - done


@pytest.mark.parametrize("form", ["BIDS", "NWB"])
def test_a_labs_files_are_read_within_the_budget_and_resume(form, tmp_path, counted, monkeypatch):
    if form == "NWB":
        source = labs.nwb(tmp_path / "a.nwb", (500 * labs.noise(8000, 3)).astype("int16"))
    else:
        source = tmp_path / "study"
        for name, seconds in (("sub-1", 80), ("sub-2", 30)):
            labs.save(labs.raw(seconds), source / name / "eeg" / f"{name}_task-a_eeg.edf")
    memory, target, sizes, read = 128_000, tmp_path / "fit.zarr", [], continuous._Whole.read

    def measured(self, channels, start, stop):
        sizes.append(8 * len(channels) * (stop - start))
        return read(self, channels, start, stop)

    kill(source, target, memory, 2, "transformed/c", segment=1)
    done = marks_in(target)
    assert len(done) > 1
    monkeypatch.setattr(continuous._Whole, "read", measured)
    stored = run(source, target, memory=memory, segment=1)
    assert not done & set(counted)
    assert max(sizes) <= memory / 4
    assert_same_fit(stored, xfme.open_recording(source, segment=1).load().fme.fit())


def test_a_failed_write_resumes_with_any_budget(x, save, counted, monkeypatch, command):
    source, target, memory = save()
    put = zarr.storage.LocalStore.set

    async def full_disk(store, key, value):
        if key == "predicted/c/1/0/0":
            raise OSError(28, "No space left on device")
        await put(store, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", full_disk)
        code, _, errors = command("fit", source, target, f"--memory={memory}")
    assert (code, errors.count("\n")) == (1, 1)
    assert f"Cannot write {target} (No space left on device); make room" in errors
    done = len(counted)
    assert f"unfinished, with {done} of 3 blocks" in command("info", target)[1]
    with pytest.raises(xfme.XfmeError, match="unfinished"):
        xfme.open_fit(target)
    assert f"computed {3 - done} of 3" in command("fit", source, target)[1]
    assert_same_fit(xfme.open_fit(target), x.fme.fit())
    assert "complete xfme fit" in command("info", target)[1]


def test_a_changed_source_or_setting_is_refused(x, save):
    source, target, _ = save()
    run(source, target)
    before = snapshot(target)
    for options in (
        {"taper": "boxcar"},
        {"fmax": 300},
        {"predict": False},
        {"formula": "condition"},
    ):
        with pytest.raises(xfme.XfmeError, match="overwrite"):
            run(source, target, **options)
    zarr.open_array(source / "signal")[1, 7, 7] = 0
    with pytest.raises(xfme.XfmeError, match="'source'"):
        run(source, target)
    assert snapshot(target) == before


@pytest.mark.parametrize("version", [None, 2, 3])
def test_overwriting_removes_only_a_fit(x, save, version):
    source, target, _ = save()
    x.fme.fit().to_zarr(target, zarr_format=version, consolidated=False) if version else run(
        source, target
    )
    (target / "notes.txt").write_text("mine")
    before = snapshot(target)
    with pytest.raises(xfme.XfmeError, match=r"notes\.txt"):
        run(source, target, overwrite=True)
    assert snapshot(target) == before
    (target / "notes.txt").unlink()
    assert run(source, target, overwrite=True, fmax=100).sizes["frequency"] == 12


def test_a_second_local_run_is_turned_away(x, save, monkeypatch):
    source, target, _ = save()
    started, release, fit_batch = threading.Event(), threading.Event(), tasks.fit_batch

    def slow(*arguments):
        started.set()
        release.wait(60)
        return fit_batch(*arguments)

    monkeypatch.setattr(tasks, "fit_batch", slow)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run, source, target)
        started.wait(60)
        with pytest.raises(xfme.XfmeError, match="Another run"):
            run(source, target, overwrite=True)
        release.set()
    assert_same_fit(first.result(), x.fme.fit())


@pytest.mark.parametrize("plan", PLANS)
def test_without_a_lock_a_run_that_is_overtaken_writes_no_more(x, save, plan, monkeypatch):
    source, _, memory = save(plan)
    target, overtaken = f"memory://{plan}.zarr", []

    def overtake(read, *arguments):
        if len(tasks._marks(Target.of(target))) >= 2 and not overtaken:
            overtaken.append(True)
            run(source, target, memory=memory)
        return read(*arguments)

    for name in ("region", "fit_batch"):
        monkeypatch.setattr(tasks, name, partial(overtake, getattr(tasks, name)))
    with dask.config.set(scheduler="synchronous"):
        assert_same_fit(run(source, target, memory=memory), x.fme.fit())
    assert overtaken
    assert "_work" not in Location.of(target, None).entries()


def test_a_newer_format_and_other_data_are_refused(x, tmp_path, command):
    x.fme.fit().assign_attrs(format_version=99).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(xfme.XfmeError, match="upgrade"):
        xfme.open_fit(tmp_path / "new.nc")
    x.to_netcdf(tmp_path / "x.nc")
    with pytest.raises(xfme.XfmeError, match="not an xfme fit"):
        xfme.open_fit(tmp_path / "x.nc")
    assert (
        "signal: float64 (channel 3, replicate 24, time 128)"
        in command("info", tmp_path / "x.nc")[1]
    )


def test_s3(x, save, command, monkeypatch, tmp_path):
    with mock_s3() as (url, options):
        bucket = s3fs.S3FileSystem(**options)
        source, _, memory = save("staged")
        bucket.put(str(source), f"{url}/x.zarr", recursive=True)
        x.to_netcdf(tmp_path / "x.nc")
        bucket.put(str(tmp_path / "x.nc"), f"{url}/x.nc")
        arguments = [
            f"{url}/x.zarr",
            f"{url}/fit.zarr",
            f"--storage-options={json.dumps(options)}",
        ]
        assert command("fit", *arguments, f"--memory={memory}")[0] == 0
        assert_same_fit(xfme.open_fit(f"{url}/fit.zarr", storage_options=options), x.fme.fit())
        assert "nothing was left" in command("fit", *arguments)[1]
        assert "overwrite" in command("fit", *arguments, "--fmax=200")[2]
        stored = run(f"{url}/*.nc", f"{url}/fit.zarr", storage_options=options, overwrite=True)
        assert_same_fit(stored.sel(session="x"), x.fme.fit())
        x.to_zarr(source, group="late", mode="a", consolidated=False)
        bucket.put(f"{source}/late", f"{url}/x.zarr/late", recursive=True)
        opened = xfme.open_recording(f"{url}/x.zarr", storage_options=options)
        assert opened.session.values.tolist() == ["late", "root"]
    options["config_kwargs"] = {"retries": {"max_attempts": 0}}
    errors = command("info", f"{url}/fit.zarr", f"--storage-options={json.dumps(options)}")[2]
    assert (errors.count("\n"), "Cannot reach" in errors) == (1, True)


def stall_once(values, flag):
    """Hold one task until its worker is killed."""
    try:
        with open(flag, "x") as file:
            file.write(str(os.getpid()))
    except FileExistsError:
        return values
    time.sleep(60)
    raise AssertionError("the worker was not killed")


def test_a_cluster_that_loses_a_worker(x, save, tmp_path, command, counted):
    source, target, memory = save("pieces")
    flag = tmp_path / "worker"
    with distributed.Client(n_workers=2, threads_per_worker=1, **LOCAL) as client:
        address = client.scheduler.address
        assert (
            command("fit", source, target, f"--scheduler={address}", f"--memory={memory}")[0] == 0
        )
        assert_same_fit(xfme.open_fit(target), x.fme.fit())

        def stalling(values, block_id):
            return stall_once(values, flag) if block_id[0] == 1 else values

        lazy = x.chunk(channel=1)
        lazy.data = lazy.data.map_blocks(stalling, meta=lazy.data._meta)
        with ThreadPoolExecutor(1) as pool:
            fitting = pool.submit(run, lazy, tmp_path / "other.zarr", memory=UNIT)
            while not (flag.exists() and flag.read_text()) and not fitting.done():
                time.sleep(0.05)
            assert int(flag.read_text()) != os.getpid()
            os.kill(int(flag.read_text()), signal.SIGKILL)
        assert_same_fit(fitting.result(), x.fme.fit())
    assert not counted  # all ran on the workers


def test_local_workers_and_processes(x, save, command, tmp_path):
    source, target, memory = save("staged")
    assert command("fit", source, target, "--workers=2", f"--memory={memory}")[0] == 0
    assert_same_fit(xfme.open_fit(target), x.fme.fit())
    with dask.config.set(scheduler="processes", num_workers=2):
        stored = run(source, tmp_path / "other.zarr", memory=UNIT * 3)
    assert_same_fit(stored, x.fme.fit())


def test_the_commands_own_spellings(x, save, command):
    source, target, _ = save("blocks")
    assert "target is missing" in command("fit", source)[2]
    assert "numbers" in command("fit", source, target, "--taper=tukey,wide")[2]
    assert "replicates already" in command("fit", source, target, "--segment=0.05")[2]
    options = ("--taper=tukey,0.25", "--detrend=None")
    assert command("fit", source, target, *options)[0] == 0
    assert_same_fit(xfme.open_fit(target), x.fme.fit(taper=("tukey", 0.25), detrend=False))
    assert "in 'frequency range';" in command("fit", source, target, *options, "--fmax=300")[2]
    pattern, other = source.with_name("*.zarr"), source.with_name("other.nc")
    assert f"{target}: This Dataset is a fit already" in command("fit", pattern, other)[2]


def test_simulate(command, tmp_path):
    assert command("simulate", tmp_path / "a.zarr", "--channels=2", "--replicates=8")[::2] == (
        0,
        "",
    )
    assert "exists" in command("simulate", tmp_path / "a.zarr")[2]
    assert run(tmp_path / "a.zarr", tmp_path / "b.zarr").valid.shape == (2, 8)
