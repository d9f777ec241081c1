"""Sources that change, stores that are damaged or older, and runs that are cut short."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import dask
import dask.array as da
import h5py
import labs
import mne
import numpy as np
import pytest
import xarray as xr
import zarr
from checks import assert_same_fit, snapshot
from labs import run

import xfme
from xfme._stores import tasks, work

UNIT = 24 * 128 * 8 * 4  # the memory that one unit of `x` needs
PLANS = {"blocks": (1, 24, 128), "staged": (3, 4, 128)}


def save(x, path, plan="blocks"):
    x.to_zarr(path, mode="w", encoding={"signal": {"chunks": PLANS[plan]}}, consolidated=False)
    return path


def write_everywhere(x, folder):
    if not (folder / "x.zarr").exists():
        save(x, folder / "x.zarr")
    zarr.open_array(folder / "x.zarr" / "signal")[...] = x.values
    np.save(folder / "x.npy", x.values)
    with h5py.File(folder / "x.h5", "w") as file:
        file["x"] = x.values


ROUTES = {
    "open_zarr": lambda folder: 2 * xr.open_zarr(folder / "x.zarr", consolidated=False).signal.data,
    "from_zarr": lambda folder: da.from_zarr(folder / "x.zarr" / "signal"),
    "open_recording": lambda folder: xfme.open_recording(folder / "x.zarr").data,
    "h5py": lambda folder: da.from_array(h5py.File(folder / "x.h5")["x"], (1, -1, -1)),
    "by index": lambda folder: da.from_array(np.arange(3).reshape(3, 1, 1), 1).map_blocks(
        lambda at: np.load(f"{folder}/x.npy")[at.ravel()], chunks=(1, 24, 128), dtype=float
    ),
    "delayed": lambda folder: da.from_delayed(
        dask.delayed(lambda: np.load(f"{folder}/x.npy"))(), (3, 24, 128), float
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_lazy_array_resumes_only_on_the_same_data(x, route, tmp_path):
    def fit():
        run(x.copy(data=ROUTES[route](tmp_path)), tmp_path / "fit.zarr", predict=False)

    write_everywhere(x, tmp_path)
    fit()
    before = snapshot(tmp_path / "fit.zarr")
    fit()
    x[1, 5, 5] = 0
    (tmp_path / "x.h5").unlink()
    write_everywhere(x, tmp_path)
    with pytest.raises(xfme.XfmeError, match="'source'"):
        fit()
    assert snapshot(tmp_path / "fit.zarr") == before


def test_a_lazy_raw_resumes_until_it_or_its_file_changes(tmp_path):
    path, target = labs.save(labs.raw(), tmp_path / "a.vhdr"), tmp_path / "fit.zarr"

    def lazy():
        return mne.io.read_raw(path, verbose="error")

    for _ in range(2):
        run(xfme.from_mne(lazy()), target, segment=2)
    marked = lazy().set_annotations(
        mne.Annotations([5], [1], ["BAD"], lazy().annotations.orig_time)
    )
    with pytest.raises(xfme.XfmeError, match="'source'"):
        run(xfme.from_mne(marked), target, segment=2)
    opened = xfme.from_mne(lazy())
    path.with_suffix(".eeg").write_bytes(path.with_suffix(".eeg").read_bytes()[::-1])
    with pytest.raises(xfme.XfmeError, match="since it was opened"):
        run(opened, target, segment=2, overwrite=True)
    assert xfme.open_fit(target).valid.all()


def test_a_source_that_is_gone_replaces_no_fit(x, tmp_path):
    lazy = xr.open_zarr(save(x, tmp_path / "x.zarr"), consolidated=False).signal
    run(lazy, tmp_path / "fit.zarr")
    shutil.rmtree(tmp_path / "x.zarr")
    with pytest.raises(xfme.XfmeError, match="no longer there"):
        run(lazy, tmp_path / "fit.zarr", overwrite=True)
    assert xfme.open_fit(tmp_path / "fit.zarr").valid.all()


@pytest.mark.parametrize("event", ["moved", "moved and back", "a chunk gone", "rewritten"])
def test_a_source_that_changes_during_the_run(x, event, tmp_path, monkeypatch):
    source, target, away = save(x, tmp_path / "x.zarr"), tmp_path / "fit.zarr", tmp_path / "away"
    moved = source / "signal/c/0" if event in ("a chunk gone", "rewritten") else source
    mark, calls = work.Marks.write, []

    def meddle(self, name, *content):
        mark(self, name, *content)
        calls.append(name)
        if len(calls) == 1:
            moved.rename(away)
            away.rename(moved) if event == "moved and back" else None
            shutil.copytree(source / "signal/c/1", moved) if event == "rewritten" else None

    monkeypatch.setattr(work.Marks, "write", meddle)
    with dask.config.set(scheduler="synchronous"), pytest.raises(xfme.XfmeError, match="vanished"):
        run(source, target, memory=UNIT)
    with pytest.raises(xfme.XfmeError, match="unfinished, with 0 of 3"):
        xfme.open_fit(target)
    if away.exists():
        shutil.rmtree(moved, ignore_errors=True)
        away.rename(moved)
    assert_same_fit(run(source, target), x.fme.fit())


def test_blocks_from_before_a_change_are_kept(x, tmp_path, monkeypatch):
    source, fit_batch, calls = save(x, tmp_path / "x.zarr"), tasks.fit_batch, []

    def meddle(*arguments):
        calls.append(None)
        os.utime(source / "zarr.json", (0, 0)) if len(calls) == 3 else None
        return fit_batch(*arguments)

    monkeypatch.setattr(tasks, "fit_batch", meddle)
    monkeypatch.setattr(tasks, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(tasks, "_MOST_SHARE", np.inf)
    with dask.config.set(scheduler="synchronous"), pytest.raises(xfme.XfmeError, match="changed"):
        run(source, tmp_path / "fit.zarr", memory=UNIT)
    with pytest.raises(xfme.XfmeError, match="2 of 3"):
        xfme.open_fit(tmp_path / "fit.zarr")


def test_values_that_only_their_reader_knows_are_checked_at_the_end(x, tmp_path, monkeypatch):
    monkeypatch.setenv("GAIN", "1")
    values = dask.delayed(lambda: x.values * int(os.environ["GAIN"]))()
    monkeypatch.setattr(tasks.Probe, "check", lambda self: monkeypatch.setenv("GAIN", "2"))
    with pytest.raises(xfme.XfmeError, match="changed"):
        run(x.copy(data=da.from_delayed(values, x.shape, float)), tmp_path / "fit.zarr")


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_a_source_inside_the_target_is_refused(x, name, tmp_path):
    target = tmp_path / name
    with run(x, target) as fit, xr.open_dataset(target) as plain:
        before = snapshot(tmp_path)
        for curves in (fit.predicted + 1, plain.predicted, plain.predicted.chunk() - 1):
            with pytest.raises(xfme.XfmeError, match="holds or lies in the source"):
                run(curves.reset_coords(drop=True), target, curve="frequency", overwrite=True)
    assert snapshot(tmp_path) == before
    hidden = tmp_path / "other.nc.partial" / "_work" / "x.zarr"
    (tmp_path / "link.zarr").symlink_to(save(x, hidden))
    with pytest.raises(xfme.XfmeError, match="holds or lies in the source"):
        run(tmp_path / "link.zarr", tmp_path / "other.nc", overwrite=True)


def flip(path):
    data = bytearray(path.read_bytes())
    data[100] ^= 16
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("plan", "file", "harm", "blocks"),
    [
        ("blocks", "predicted/c/1/0/0", flip, 1),
        ("blocks", "status/c/0", os.remove, 3),
        ("blocks", "population/c/0/0", flip, 3),
        ("blocks", "frequency/c/0", os.remove, 0),
        ("staged", "gls_estimate/c/0/0/0", lambda path: os.truncate(path, 50), 9),
        ("staged", "predicted/c/2/0/0", flip, 7),
    ],
)
def test_damage_is_found_and_mended(x, plan, file, harm, blocks, tmp_path, command):
    source, target = save(x, tmp_path / "x.zarr", plan), tmp_path / "fit.zarr"
    run(source, target, memory=UNIT)
    sound = (target / file).read_bytes()
    harm(target / file)
    with pytest.raises(xfme.XfmeError, match=r"damaged.*again"):
        xfme.open_fit(target).load()
    code, _, errors = command("info", target)
    assert (code, errors.count("\n"), file in errors) == (1, 1, True)
    assert f"computed {blocks} of" in command("fit", source, target)[1]
    assert (target / file).read_bytes() == sound
    assert command("info", target)[0] == 0


def test_a_fit_whose_record_is_damaged_can_be_replaced(x, tmp_path, command):
    source, target = save(x, tmp_path / "x.zarr"), tmp_path / "fit.zarr"
    run(source, target)
    os.truncate(target / "zarr.json", 100)
    for arguments in (["info", target], ["fit", source, target]):
        assert "damaged in zarr.json" in command(*arguments)[2]
    assert_same_fit(run(source, target, overwrite=True), x.fme.fit())


def test_damage_to_netcdf_is_found_and_mended(x, tmp_path, command):
    source, target = save(x, tmp_path / "x.zarr"), tmp_path / "fit.nc"
    with run(source, target) as fit:
        values = fit.predicted.values[1, 3].tobytes()
    target.write_bytes(target.read_bytes().replace(values, values[::-1]))
    assert "damaged" in command("info", target)[2]
    with run(source, target) as fit:
        assert_same_fit(fit, x.fme.fit())


def test_a_copy_by_xarray_is_not_taken_for_damaged(x, tmp_path):
    run(x, tmp_path / "fit.zarr")
    xr.open_zarr(tmp_path / "fit.zarr").to_zarr(tmp_path / "copy.zarr", consolidated=False)
    assert_same_fit(xfme.open_fit(tmp_path / "copy.zarr"), x.fme.fit())


def rewrite(target, change):
    root = json.loads((target / "zarr.json").read_text())
    record = json.loads(root["attributes"]["run"])
    change(root["attributes"], record["identity"])
    root["attributes"]["run"] = json.dumps(record)
    (target / "zarr.json").write_text(json.dumps(root))


def test_a_store_of_format_1_is_kept_or_refused_but_never_added_to(x, tmp_path, command):
    stored, target = Path(__file__).parents[1] / "stored/format1.zarr.zip", tmp_path / "old.zarr"
    with zipfile.ZipFile(stored) as archive:
        archive.extractall(target)
    assert "complete xfme fit, format version 1" in command("info", target)[1]
    for complete, message in ((1, "has format 1, and differs"), (0, "format 1.*cannot be mixed")):
        rewrite(target, lambda attrs, _, complete=complete: attrs.update(complete=complete))
        before = snapshot(target)
        with pytest.raises(xfme.XfmeError, match=f"{message}.*overwrite"):
            run(x, target)
        assert snapshot(target) == before
    with pytest.raises(xfme.XfmeError, match=r"unfinished.*format 1"):
        xfme.open_fit(target)
    assert run(x, target, overwrite=True).format_version == 4

    def age(attrs, identity):
        for own in (attrs, identity):
            own.update(format_version=1, xfme_version="0.1.0")
            del own["outliers"]

    rewrite(target, age)
    before = snapshot(target)
    assert run(x, target).format_version == 1
    with pytest.raises(xfme.XfmeError, match="'outliers'"):
        run(x, target, outliers="exclude")
    assert snapshot(target) == before


def test_nothing_fitted_is_said_first(x, tmp_path, command):
    arguments = "fit", save(0 * x, tmp_path / "x.zarr"), tmp_path / "fit.zarr"
    code, output, errors = command(*arguments)
    assert (code, errors.count("\n"), "stands out" in output) == (1, 1, False)
    assert output.startswith("Nothing could be fitted: every unit has the status 'no_valid_rep")
    assert command(*arguments, "--quiet") == (1, "", errors)
    assert command("info", arguments[2])[1].startswith("Nothing could be fitted")
    x[1] = np.nan
    code, output, _ = command("fit", save(x, tmp_path / "x.zarr"), tmp_path / "some.zarr")
    assert (code, "Nothing" in output, "stands out" in output) == (0, False, False)


def test_a_desktops_files_are_no_trouble(x, tmp_path, command):
    source, target = save(x, tmp_path / "x.zarr"), tmp_path / "fit.zarr"
    target.mkdir()
    for flags, outcome in (
        ([], "computed"),
        ([], "nothing was left"),
        (["--overwrite"], "computed"),
    ):
        (target / "Thumbs.db").touch()
        code, output, errors = command("fit", source, target, *flags)
        assert (code, errors, outcome in output) == (0, "", True)
        for folder in (source, source / "signal", target, target / "status"):
            (folder / ".DS_Store").touch()


def test_a_full_disk_under_netcdf_takes_one_line_and_loses_nothing(x, tmp_path, command):
    arguments = "fit", save(x, tmp_path / "x.zarr"), tmp_path / "fit.nc"
    limited = (
        "import resource, sys; from xfme._cli import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000)); sys.exit(main())"
    )
    done = subprocess.run(  # -B, since the limit would cut Python's own cached bytecode short
        [sys.executable, "-B", "-c", limited, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n"), "disk" in done.stderr) == (1, 1, True)
    assert "nothing was left" in command(*arguments)[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "x.zarr"]


def test_ctrl_c_with_workers_takes_one_line(x, tmp_path):
    source = save(xr.concat([x.drop_vars("channel")] * 40, "channel"), tmp_path / "x.zarr")
    options = [source, tmp_path / "fit.zarr", "--workers=1", f"--memory={UNIT}"]
    heeding = (
        "import signal, sys; from xfme._cli import main; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", heeding, "fit", *options],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("fit.zarr/_work/done/c/*"))) < 2:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate()[1]
    assert (process.returncode, errors.count("\n"), "again" in errors) == (130, 1, True), errors


def test_a_trial_past_the_limit_is_refused_before_any_fingerprint(tmp_path, nothing_computed):
    x = xr.DataArray(da.zeros((4, 10**9), chunks=(1, 2**24)), dims=("trial", "time"))
    with nothing_computed(), pytest.raises(xfme.XfmeError, match="larger than a block"):
        run(x, tmp_path / "fit.zarr")


def test_another_file_of_the_same_size_and_date_is_another_source(tmp_path):
    for seed, name in enumerate(["a.edf", "b.edf"]):
        os.utime(labs.save(labs.raw(seed=seed), tmp_path / name), (1e9, 1e9))
    run(tmp_path / "a.edf", tmp_path / "fit.zarr", segment=2, predict=False)
    with pytest.raises(xfme.XfmeError, match="'source content'"):
        run(tmp_path / "b.edf", tmp_path / "fit.zarr", segment=2, predict=False)
    moved = (tmp_path / "a.edf").rename(tmp_path / "c.edf")
    run(moved, tmp_path / "fit.zarr", segment=2, predict=False)


def test_a_cached_or_loaded_source_inside_the_target_is_refused(tmp_path):
    path = labs.save(labs.raw(), tmp_path / "fit.zarr/population/a_raw.fif")
    lazy, loaded = (mne.io.read_raw(path, preload=p, verbose="error") for p in (False, True))
    epochs = mne.make_fixed_length_epochs(lazy, 2, verbose="error")
    for source in (f"simplecache::file://{path}", loaded, epochs):
        with pytest.raises(xfme.XfmeError, match="holds or lies in the source"):
            run(source, tmp_path / "fit.zarr", overwrite=True)


def test_a_store_that_has_gone_is_not_read_as_its_fill_value(x, tmp_path):
    opened = xfme.open_recording(save(x, tmp_path / "x.zarr"))
    shutil.rmtree(tmp_path / "x.zarr")
    with pytest.raises(xfme.XfmeError, match="gone since it was opened"):
        opened.load()


def test_damage_is_found_in_an_archive_and_without_the_promise(x, tmp_path):
    target = tmp_path / "fit.zarr"
    sound = run(x, target, predict=False).load()
    shutil.rmtree(target / "population/c")
    archive = shutil.make_archive(tmp_path / "fit", "zip", tmp_path, "fit.zarr")
    for name in ("status", "valid"):
        shutil.rmtree(target / name)
    for place in (archive, target):
        with pytest.raises(xfme.XfmeError, match=r"damaged.*missing"):
            xfme.open_fit(place).population.load()
    xr.testing.assert_identical(run(x, target, predict=False).load(), sound)
    (target / "zarr.json").unlink()
    with pytest.raises(xfme.XfmeError, match="overwrite=True"):
        xfme.open_fit(target)


def test_a_netcdf_target_that_cannot_be_read_is_left_alone(x, tmp_path):
    (tmp_path / "fit.nc").write_bytes(b"\x89HDF")
    with pytest.raises(xfme.XfmeError, match="cut short, delete it"):
        run(x, tmp_path / "fit.nc", overwrite=True)
