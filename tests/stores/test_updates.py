"""Stores that follow their source: sessions that are added, changed, removed or unreadable."""

import contextlib
import json
import re

import icechunk
import numpy as np
import pytest
import xarray as xr
import zarr
from checks import snapshot
from labs import run
from storage import failing_after, session

import xfme
from xfme._stores import tasks

MEMORY = 2 * 24 * 64 * 8 * 4  # two units of 24 trials


def put(folder, name, x):
    x.to_zarr(folder / "in" / f"{name}.zarr", mode="w", consolidated=False)


def fit(folder, target="fit.zarr", **options):
    return run(folder / "in/*.zarr", folder / target, formula="cond", memory=MEMORY, **options)


def assert_fresh(stored, folder):
    with fit(folder, "fresh.zarr", overwrite=True) as fresh:
        xr.testing.assert_allclose(stored.load(), fresh.load(), rtol=1e-7, atol=1e-9)
        assert stored.attrs == fresh.attrs


@pytest.fixture
def fitted(monkeypatch):
    """The number of units in each block that is fitted."""
    units, fit_batch = [], tasks.fit_batch

    def counted(data, *arguments):
        units.append(int(np.isfinite(data[..., 0, 0]).sum()))
        return fit_batch(data, *arguments)

    monkeypatch.setattr(tasks, "fit_batch", counted)
    return units


@pytest.mark.parametrize(
    ("name", "new", "target"),
    [
        ("s2", {}, "fit.zarr"),
        ("s5", {"n_trials": 24}, "fit.zarr"),
        ("s5", {"channels": "bxy"}, "fit.zarr"),
        ("s5", {"levels": "uvwx"}, "fit.zarr"),
        ("s0", {"n_trials": 24, "channels": "bxy", "levels": "uvwx"}, "fit.nc"),
    ],
)
def test_only_the_session_that_is_new_or_changed_is_fitted(name, new, target, tmp_path, fitted):
    for number in (1, 2, 3):
        put(tmp_path, f"s{number}", session(number, levels="uvw"))
    fit(tmp_path, target).close()
    put(tmp_path, name, session(9, **new))
    before = snapshot(tmp_path)
    with pytest.raises(xfme.XfmeError, match="update=True"):
        fit(tmp_path, target)
    assert snapshot(tmp_path) == before
    fitted.clear()
    with fit(tmp_path, target, update=True) as stored:
        assert sum(fitted) == 3
        assert_fresh(stored, tmp_path)


def test_a_new_reference_level_fits_every_session_again(tmp_path):
    put(tmp_path, "s1", session(1))
    put(tmp_path, "s2", session(2))
    fit(tmp_path)
    put(tmp_path, "s3", session(3, levels="auv"))
    assert_fresh(fit(tmp_path, update=True), tmp_path)


def test_what_is_damaged_is_fitted_and_not_moved(tmp_path, fitted):
    put(tmp_path, "s1", session(1))
    put(tmp_path, "s2", session(2))
    fit(tmp_path)
    (tmp_path / "fit.zarr/predicted/c/1/0/0/0").unlink()
    put(tmp_path, "s0", session(0))
    fitted.clear()
    stored = fit(tmp_path, update=True)
    assert 3 < sum(fitted) <= 6
    assert_fresh(stored, tmp_path)


def test_an_update_changes_no_setting(tmp_path):
    put(tmp_path, "s1", session(1))
    fit(tmp_path)
    with pytest.raises(xfme.XfmeError, match=r"'taper'.*; choose another"):
        fit(tmp_path, update=True, taper="boxcar")
    with pytest.raises(xfme.XfmeError, match="choose one"):
        fit(tmp_path, update=True, overwrite=True)


def test_an_append_to_a_zarr_source_fits_what_is_appended(tmp_path, fitted):
    x = xr.concat(map(session, range(4)), "session").drop_vars(["cond", "run"])
    x = x.assign_coords(session=range(4))
    x, source = x.chunk(session=1), tmp_path / "x.zarr"
    x[:3].to_zarr(source, consolidated=False)
    run(source, tmp_path / "fit.zarr")
    x[3:].to_zarr(source, append_dim="session", consolidated=False)
    fitted.clear()
    stored = run(source, tmp_path / "fit.zarr", update=True)
    assert sum(fitted) == 3
    xr.testing.assert_allclose(stored, x.fme.fit())


@pytest.mark.parametrize("harm", ["samples", "header"])
def test_a_session_that_fails_is_named_and_stops_no_other(harm, tmp_path, command, fitted):
    for number in range(4):
        put(tmp_path, f"s{number}", session(number))
    file = tmp_path / "in/s1.zarr" / ("v/c/0/0/0" if harm == "samples" else "zarr.json")
    file.write_bytes(file.read_bytes()[:30])
    arguments = "fit", tmp_path / "in/*.zarr", tmp_path / "fit.zarr", "--formula=cond"
    code, _, errors = command(*arguments, f"--memory={MEMORY}")
    assert (code, "session 's1' could not" in errors, sum(fitted)) == (1, True, 9)
    assert "'s1'" in command("info", tmp_path / "fit.zarr")[1]
    with pytest.warns(UserWarning, match="'s1'"):
        stored = xfme.open_fit(tmp_path / "fit.zarr")
    assert int((stored.status == 0).sum()) == 9
    put(tmp_path, "s1", session(1))
    fitted.clear()
    assert (command(*arguments, "--update")[0], sum(fitted)) == (0, 3)
    assert_fresh(xfme.open_fit(tmp_path / "fit.zarr"), tmp_path)


def fit_until(folder, count):
    """Update until the disk is full, and return whether that was the end."""
    with failing_after(count), contextlib.suppress(OSError):
        return fit(folder, update=True) is not None
    return False


@pytest.mark.parametrize("new", [{}, {"n_trials": 24}])
def test_a_kill_during_an_update_loses_no_finished_session(new, tmp_path, fitted):
    for number in (1, 2):
        put(tmp_path, f"s{number}", session(number))
    fit(tmp_path)
    put(tmp_path, "s0", session(0, **new))
    fitted.clear()
    count = 0
    while not fit_until(tmp_path, count):
        count += 23
    assert sum(fitted) <= 3 + 2  # a block that is cut short is fitted again
    assert_fresh(xfme.open_fit(tmp_path / "fit.zarr"), tmp_path)


def test_padding_is_neither_computed_nor_stored(tmp_path, fitted):
    own = [session(n, 30, [f"{n}-{k}" for k in range(16)]).astype("f4") for n in range(12)]
    tree = xr.DataTree.from_dict({f"s{n}": x.to_dataset() for n, x in enumerate(own)})
    stored = run(tree, tmp_path / "fit.zarr")
    written = sum(len(data) for data, _ in snapshot(tmp_path).values())
    assert sum(fitted) == int((stored.status == 0).sum()) == 12 * 16
    assert written < 2 * sum(x.nbytes for x in own)
    xr.testing.assert_allclose(stored.load(), xr.open_zarr(tmp_path / "fit.zarr").load())


def test_a_store_object_serves_as_source_target_and_fit(tmp_path, fitted):
    x = xr.concat(map(session, range(3)), "session").drop_vars(["cond", "run"]).chunk(session=1)
    source, target = zarr.storage.MemoryStore(), zarr.storage.MemoryStore()
    x[:2].to_zarr(source, consolidated=False)
    xr.testing.assert_allclose(run(source, target, memory=MEMORY), x[:2].fme.fit())
    x[2:].to_zarr(source, append_dim="session", consolidated=False)
    with pytest.raises(xfme.XfmeError, match="update=True"):
        run(source, target)
    fitted.clear()
    run(source, target, update=True, memory=MEMORY)
    assert sum(fitted) == 3
    xr.testing.assert_allclose(xfme.open_fit(target), x.fme.fit())
    with pytest.raises(xfme.XfmeError, match="other than an xfme fit"):
        run(x, source, overwrite=True)
    local = zarr.storage.LocalStore(tmp_path / "fit.zarr")
    xr.testing.assert_identical(run(x, local), xfme.open_fit(tmp_path / "fit.zarr"))


def test_an_icechunk_repository_keeps_each_version():
    x = xr.concat([session(n).drop_vars("run") for n in range(3)], "session")
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    versions = []
    for count in (2, 3):
        writing = repository.writable_session("main")
        run(x[:count], writing.store, update=True)
        versions.append(writing.commit(f"{count} sessions"))
    for count, version in zip((2, 3), versions, strict=True):
        stored = xfme.open_fit(repository.readonly_session(snapshot_id=version).store)
        xr.testing.assert_allclose(stored, x[:count].fme.fit())


def test_few_files_are_written(tmp_path):
    x = xr.concat(map(session, range(20)), "session").chunk(session=1)
    run(x, tmp_path / "fit.zarr", memory=MEMORY)
    chunks = [path for path in snapshot(tmp_path) if re.search(r"/c/", path.as_posix())]
    assert len(chunks) < 4 * json.loads(xr.open_zarr(tmp_path / "fit.zarr").attrs["run"])["tasks"]


@pytest.mark.parametrize("order", [["b", "a", "c"], ["c", "b"], ["d", "c", "b", "a"]], ids=str)
def test_an_update_that_renames_pairs_keeps_the_results_of_older_sessions(tmp_path, order):
    def session(name, channels):
        values = np.random.default_rng(ord(name)).normal(size=(len(channels), 12, 32))
        labels = {"channel": channels, "time": np.arange(32) / 32}
        xr.DataArray(values, labels, ("channel", "trial", "time"), "v").to_netcdf(
            tmp_path / f"{name}.nc"
        )

    def fit(target):
        options = {"pairs": "all", "update": True, "progress": False}
        return xfme.fit_store(str(tmp_path / "?.nc"), tmp_path / target, **options)

    session("x", ["a", "c", "b"])
    session("y", ["a", "c", "b"])
    fit("fit.zarr")
    session("w", order)
    xr.testing.assert_allclose(fit("fit.zarr").population, fit("fresh.zarr").population)
