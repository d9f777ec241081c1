"""Nothing of a user's is lost: not in a `Store`, not by an update, and not on another system."""

import contextlib
import functools
import http.server
import io
import ntpath
import os
import shutil
import sys
import threading
import types
import zipfile
from pathlib import Path

import fsspec
import icechunk
import labs
import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from checks import assert_same_fit, snapshot
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from labs import run
from storage import failing_after, mock_s3, session

import xfme
from xfme._cli import main
from xfme._sources import location, opening
from xfme._stores import target as targets

QUICK = {"correlation": "independent", "formula": "cond"}


@pytest.fixture
def study(tmp_path):
    """Writes sessions, and returns the pattern of all."""

    def put(*numbers, **options):
        for number in numbers:
            session(number, **options).to_netcdf(tmp_path / f"s{number}.nc")
        return str(tmp_path / "s*.nc")

    return put


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that are opened."""
    names, from_file = [], opening.SourceLoader._from_file

    def noting(self, found):
        names.append(found.files[0].name)
        return from_file(self, found)

    monkeypatch.setattr(opening.SourceLoader, "_from_file", noting)
    return names


def assert_fresh(stored, source, **options):
    with xfme.open_recording(source) as x:
        xr.testing.assert_allclose(stored.load(), x.load().fme.fit(**QUICK | options))


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "root",
    [None, {}, {"complete": 0}, {"xfme_version": "0.4.0", "format_version": 4, "complete": 0}],
)
@pytest.mark.parametrize("kind", ["memory", "fsspec"])
def test_a_store_with_a_users_files_is_never_cleared(kind, root, overwrite, tmp_path):
    wrapped = AsyncFileSystemWrapper(fsspec.filesystem("file", auto_mkdir=True), asynchronous=True)
    store = (
        zarr.storage.MemoryStore()
        if kind == "memory"
        else zarr.storage.FsspecStore(wrapped, path=str(tmp_path))
    )
    if root is not None:
        zarr.open_group(store, mode="a", attributes=root)
    target = targets.Target.of(store)
    target.write({"raw/sub-01.edf": b"samples"})
    before = target.read("zarr.json")
    with pytest.raises(xfme.XfmeError, match="choose another target"):
        run(session(0), store, overwrite=overwrite)
    assert target.read_all(["raw/sub-01.edf", "zarr.json"]) == [b"samples", before]


def test_a_store_that_cannot_be_written_is_refused_beforehand(tmp_path, nothing_computed):
    stores = {
        "cannot replace": zarr.storage.ZipStore(tmp_path / "fit.zip", mode="w"),
        "read-only": zarr.storage.LocalStore(tmp_path, read_only=True),
    }
    for message, store in stores.items():
        with nothing_computed(), pytest.raises(xfme.XfmeError, match=message):
            run(session(0), store)
    assert not list(tmp_path.iterdir())


def test_a_store_object_resumes_and_is_mended_as_a_folder_is(study, capsys):
    source, store = study(1, 2), zarr.storage.MemoryStore(keys := {})
    before = run(source, store, **QUICK).load()
    study(0, 3)
    with failing_after(7, store), pytest.raises(xfme.XfmeError, match=r"No space.*make room"):
        run(source, store, update=True, **QUICK)
    xr.testing.assert_identical(xfme.open_fit(store).load(), before)
    with failing_after(40, store), pytest.raises(OSError, match="No space"):
        run(source, store, update=True, **QUICK)
    xfme.fit_store(source, store, **QUICK)
    assert "computed 0 of 4" in capsys.readouterr().out
    del keys["predicted/c/1/0/0/0"]
    with pytest.raises(xfme.XfmeError, match="missing"):
        xfme.open_fit(store).load()
    assert_fresh(xfme.fit_store(source, store, **QUICK), source)
    assert "computed 1 of 4" in capsys.readouterr().out


def test_zarrs_own_store_on_s3_takes_a_session_that_sorts_first(study):
    with mock_s3() as (bucket, options):
        store = zarr.storage.FsspecStore.from_url(f"{bucket}/fit.zarr", options)
        run(study(1), store, **QUICK)
        assert_fresh(run(source := study(0), store, update=True, **QUICK), source)


def test_an_update_opens_and_copies_nothing_that_stays(study, opened, tmp_path):
    target = tmp_path / "fit.zarr"
    reader = run(source := study(2, 4, levels="uvw"), target, **QUICK)
    own, before = reader.compute(), snapshot(target / "predicted/c")
    study(3, n_trials=22, channels="xab")
    opened.clear()
    stored = run(source, target, update=True, **QUICK)
    assert opened == ["s3.nc"]
    assert before.items() <= snapshot(target / "predicted/c").items()
    xr.testing.assert_identical(reader.compute(), own)
    plain = xr.open_zarr(target)
    assert plain.session.values.tolist() == ["s2", "s4", "s3"]
    assert_same_fit(plain.sortby(["session", "channel"]), stored, 0)
    assert_fresh(stored, source)
    before = snapshot(target / "predicted/c")
    assert_fresh(run(study(1, levels="uvwx"), target, update=True, **QUICK), source)
    assert before.items() <= snapshot(target / "predicted/c").items()
    with pytest.raises(xfme.XfmeError, match="changed since it was opened"):
        reader.population.load()


def test_a_repository_grows_by_about_the_new_session(tmp_path):
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(tmp_path / "r")))
    sizes = []
    for numbers in ([1, 3, 4, 5], [2]):
        for number in numbers:
            x = xfme.simulate(n_replicates=100, n_samples=512, batch={"channel": 4}, seed=number)
            x.signal.to_netcdf(tmp_path / f"s{number}.nc")
        writing = repository.writable_session("main")
        run(tmp_path / "s*.nc", writing.store, update=True, correlation="independent")
        writing.commit("More sessions")
        sizes.append(sum(len(data) for data, _ in snapshot(tmp_path / "r").values()))
    assert sizes[1] - sizes[0] < 1.6 * sizes[0] / 4


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc", "plain.zarr"])
def test_a_reader_of_a_fit_that_is_replaced_gets_an_error(name, tmp_path):
    def write(x):
        if name == "plain.zarr":
            x.fme.fit(**QUICK).to_zarr(tmp_path / name, mode="w", consolidated=False)
        else:
            run(x, tmp_path / name, overwrite=True, **QUICK).close()

    write(session(0))
    with xfme.open_fit(tmp_path / name) as reader:
        write(session(1))
        with pytest.raises(xfme.XfmeError, match="changed since it was opened"):
            reader.population.load()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_labels_that_are_written_back_in_another_order_scramble_nothing(study, tmp_path):
    run(study(2), target := tmp_path / "fit.zarr", **QUICK)
    stored = run(source := study(1), target, update=True, **QUICK)
    mine = stored[["population"]].compute().assign(rating=("session", [1.0, 2.0]))
    mine.to_zarr(target, mode="a")
    for call in (lambda: xfme.open_fit(target), lambda: run(source, target, update=True, **QUICK)):
        with pytest.raises(xfme.XfmeError, match=r"another order.*'rating'.*move their folders"):
            call()
    rating = xr.open_zarr(target).rating.load()
    shutil.rmtree(target / "rating")
    assert_fresh(run(source, target, **QUICK), source)
    rating.reindex_like(xr.open_zarr(target)).to_zarr(target, mode="a")
    assert xfme.open_fit(target).rating.to_series().to_dict() == {"s1": 1, "s2": 2}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_fit_outlives_the_attributes_that_an_append_replaces(study, tmp_path):
    before = run(source := study(1), target := tmp_path / "fit.zarr", **QUICK).load()
    xr.Dataset({"rating": ("session", [1.0])}, attrs={"by": "me"}).to_zarr(target, mode="a")
    expected = before.assign(rating=("session", [1.0])).assign_attrs(by="me")
    xr.testing.assert_identical(xfme.open_fit(target).load(), expected)
    run(source, target, **QUICK)
    assert expected.attrs.items() <= xr.open_zarr(target).attrs.items()


def test_dated_sessions_are_named_as_dates_and_none_is_taken_twice(tmp_path):
    def days(*numbers):
        dates = np.array([f"2024-01-0{number}" for number in numbers], "M8[ns]")
        return session(0, channels="a").expand_dims(session=dates)

    run(days(1, 2), target := tmp_path / "fit.zarr", **QUICK)
    before = snapshot(target)
    with pytest.raises(xfme.XfmeError, match="session '2024-01-02' more than once"):
        run(days(1, 2, 2), target, update=True, **QUICK)
    assert snapshot(target) == before
    with pytest.warns(UserWarning, match="drops 1 session.*: '2024-01-01'"):
        run(days(2), target, update=True, **QUICK)


@pytest.mark.filterwarnings("always:This update drops")
def test_a_daily_command_goes_from_one_file_to_several_and_back(study, tmp_path, command):
    target = tmp_path / "fit.zarr"
    study(1, 2, 3)
    for numbers, dropped in (([1], ""), ([1, 2, 3], ""), ([2], "'s1', 's3'"), ([1, 3], "s2.nc")):
        files = [tmp_path / f"s{number}.nc" for number in numbers]
        code, _, errors = command("fit", *files, target, "--update", "--correlation=independent")
        assert (code, bool(errors), dropped in errors) == (0, bool(dropped), True)
        assert_fresh(xfme.open_fit(target), files if files[1:] else files[0], formula=None)


def test_a_session_whose_samples_no_longer_read_keeps_its_result(tmp_path):
    for number in (1, 2, 3):
        session(number).to_zarr(tmp_path / f"s{number}.zarr", consolidated=False)
    source, target = [tmp_path / f"s{number}.zarr" for number in (1, 2, 3)], tmp_path / "fit.zarr"
    expected = xfme.open_recording(source).load().fme.fit(**QUICK)
    run(source[:2], target, **QUICK)
    os.truncate(source[0] / "v/c/0/0/0", 30)
    with pytest.raises(xfme.XfmeError, match=r"'s1' could not .* earlier result is kept"):
        run(source, target, update=True, **QUICK)
    with pytest.warns(UserWarning, match="'s1'"):
        xr.testing.assert_allclose(xfme.open_fit(target).load(), expected)


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_an_update_that_cannot_keep_such_a_result_is_refused(name, study, tmp_path):
    with run(source := study(1, 2), tmp_path / name, **QUICK) as stored:
        before = stored.load()
    (tmp_path / "s1.nc").write_bytes(b"damaged")
    study(3, levels="tuv")  # a new reference, for which s1 would have to be fitted again
    with pytest.raises(xfme.XfmeError, match=r"'s1'.*would lose"):
        run(source, tmp_path / name, update=True, **QUICK)
    with xfme.open_fit(tmp_path / name) as stored:
        xr.testing.assert_identical(stored.load(), before)


def test_what_a_user_has_added_follows_the_sessions(study, tmp_path):
    run(source := study(1, 2, 3), target := tmp_path / "fit.zarr", **QUICK)
    group = zarr.open_group(target, use_consolidated=False)
    group.attrs["note"] = "mine"
    group["population"].attrs["checked"] = "yes"
    group.create_array("rating", data=np.array([1, 2, 3]), dimension_names=["session"])
    group.create_array("gain", data=np.array([7, 8, 9]), dimension_names=["channel"])
    group.create_group("more").create_array("raw", data=np.arange(5))
    notes = [target / name / "notes.txt" for name in ("", "population", "session", "rating")]
    for note in notes:
        note.write_text("mine")
    theirs = snapshot(target / "more") | snapshot(target / "notes.txt") | snapshot(target / "gain")
    (tmp_path / "s1.nc").unlink()
    with pytest.warns(UserWarning, match="drops.*'s1'.*your 'rating' at 's1'"):
        stored = run(study(0, 4), target, update=True, **QUICK)
    with pytest.raises(xfme.XfmeError, match=r"Besides the fit.*'population/notes\.txt'"):
        run(source, target, overwrite=True, **QUICK)
    assert {note.read_text() for note in notes} == {"mine"}
    assert (stored.note, stored.population.checked) == ("mine", "yes")
    np.testing.assert_equal(stored.rating.values, [np.nan, 2, 3, np.nan])
    assert theirs.items() <= snapshot(target).items()
    assert_fresh(stored.drop_vars(["rating", "gain"], errors="ignore"), source)


@pytest.mark.parametrize("update", [False, True])
def test_an_edit_that_keeps_the_size_and_the_date_is_noticed(update, tmp_path):
    x = xr.concat([session(n, 200) for n in range(2)], "session", coords="minimal", compat="equals")
    source, target = tmp_path / "x.zarr", tmp_path / "fit.zarr"
    encoding = {"v": {"chunks": (1, 3, 200, 64), "compressors": None}}
    x.to_zarr(source, encoding=encoding, consolidated=False)
    run(source, target, **QUICK)
    before = (chunk := source / "v/c/1/0/0/0").stat()
    zarr.open_array(source / "v")[1, 0, 50:150] *= 10
    os.utime(chunk, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert_fresh(run(source, target, update=update, **QUICK), source)


def test_a_new_sidecar_is_noticed(tmp_path):
    for subject in "12":
        labs.save(labs.raw(), tmp_path / f"bids/sub-{subject}/eeg/sub-{subject}_task-a_eeg.vhdr")
    options = {"segment": 2, "fmax": 10, "correlation": "independent", "update": True}
    assert not run(tmp_path / "bids", tmp_path / "fit.zarr", **options).bad.any()
    names = labs.raw().ch_names
    table = pd.DataFrame({"name": names, "status": ["bad"] + ["good"] * (len(names) - 1)})
    table.to_csv(tmp_path / "bids/task-a_channels.tsv", sep="\t", index=False)
    assert run(tmp_path / "bids", tmp_path / "fit.zarr", **options).bad.any()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_session_behind_stale_metadata_is_fitted(tmp_path):
    source, target = tmp_path / "x.zarr", tmp_path / "fit.zarr"
    xr.DataTree.from_dict({name: session(1).to_dataset() for name in "ab"}).to_zarr(source)
    run(source, target, **QUICK)
    session(2).to_zarr(source, group="c", consolidated=False)
    assert run(source, target, update=True, **QUICK).session.values.tolist() == ["a", "b", "c"]


def test_a_store_of_format_3_is_updated_by_fitting_it_again(tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[1] / "stored/format3-spline.zarr.zip") as archive:
        archive.extractall(target := tmp_path / "fit.zarr")
    old = xfme.open_fit(target).load()
    labels = {name: old[name].variable for name in ("channel", "condition", "dose", "trial")}
    values = np.random.default_rng(0).standard_normal((1, 40, 32))
    x = xr.DataArray(values, labels, ("channel", "replicate", "time"), "signal", {"fs": 32.0})
    with pytest.raises(xfme.XfmeError, match=r"format 3.*update=True"):
        run(x, target, formula=old.formula)
    with failing_after(5), pytest.raises(OSError, match="No space"):
        run(x, target, formula=old.formula, update=True)
    xr.testing.assert_identical(xfme.open_fit(target).load(), old)
    stored = run(x, target, formula=old.formula, update=True)
    xr.testing.assert_identical(stored.load(), x.fme.fit(formula=old.formula))
    assert not (target / "status/whole").exists()


def test_a_fit_is_stored_in_single_precision_if_its_files_have_no_more(tmp_path):
    for name, kind in (("a", "single"), ("b", "single"), ("c", "double")):
        epochs = mne.make_fixed_length_epochs(
            labs.raw(seed=ord(name)), 1, preload=True, verbose="error"
        )
        epochs.save(tmp_path / f"{name}-epo.fif", fmt=kind, verbose="error")
        source = str(tmp_path / "*-epo.fif")
        stored = run(source, tmp_path / "fit.zarr", update=True, correlation="independent")
        assert stored.population.dtype == {"single": np.float32, "double": np.float64}[kind]
    assert_fresh(stored, source, formula=None)


def test_the_files_of_a_source_have_the_same_names_on_windows(tmp_path, monkeypatch):
    session(0).to_zarr(tmp_path / "x.zarr", consolidated=False)
    place = location.Location.of(tmp_path / "x.zarr", None)
    expected = place.signature()
    windows = types.SimpleNamespace(**vars(os) | {"path": ntpath, "sep": "\\"})
    monkeypatch.setattr(location, "os", windows)
    assert place.signature() == expected
    assert "/v/c/0/0/0" in [name for name, *_ in expected]


def test_a_second_run_is_turned_away_on_windows(tmp_path, monkeypatch):
    held = set()

    def locking(handle, mode, _):
        file = os.fstat(handle).st_ino
        if mode and file in held:
            raise PermissionError
        held.symmetric_difference_update([file])

    msvcrt = types.SimpleNamespace(locking=locking, LK_UNLCK=0, LK_NBLCK=2)
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    monkeypatch.setattr(targets, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(targets.tempfile, "tempdir", str(tmp_path))
    with targets.Target.of(tmp_path / "fit.zarr").lock():
        assert held
        with pytest.raises(xfme.XfmeError, match="Another run"):
            run(session(0), tmp_path / "fit.zarr")
    assert not held


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs the list of open files")
def test_a_netcdf_file_is_closed_before_it_is_replaced(study, tmp_path, monkeypatch):
    run(study(1), target := tmp_path / "fit.nc", **QUICK).close()
    replace = os.replace

    def as_on_windows(old, new):
        if Path(new) in [path.resolve() for path in Path("/proc/self/fd").iterdir()]:
            raise PermissionError(13, "Access is denied")
        replace(old, new)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with target.open("rb"), pytest.raises(xfme.XfmeError, match="close whatever has it open"):
        run(source := study(2), target, update=True, **QUICK)
    with run(source, target, update=True, **QUICK) as stored:
        assert_fresh(stored, source)


def test_every_folder_of_a_store_can_be_made_on_windows_and_macos(study, tmp_path, command):
    names = ["Status", "STATUS", "Medicated?", "Medicated_", "aux", "dose."]
    table = pd.DataFrame({"session": ["s1", "s2", "s3"]} | {name: [1.0, 2, 4] for name in names})
    stored = run(study(1, 2, 3), tmp_path / "fit.zarr", table=table, **QUICK)
    assert command("pool", tmp_path / "fit.zarr", tmp_path / "study.zarr")[0] == 0
    for store in ("fit.zarr", "study.zarr"):
        folders = os.listdir(tmp_path / store)
        assert len({name.casefold() for name in folders}) == len(folders)
        assert not {"Medicated?", "aux", "dose."} & set(folders)
        assert set(names) <= set(xfme.open_fit(tmp_path / store).coords)
    assert stored.status.dtype == np.int8


def test_a_label_that_the_consoles_code_page_lacks_is_escaped(tmp_path):
    session(0, channels="\u03b1\xb5").fme.fit(**QUICK).to_netcdf(tmp_path / "fit.nc")
    console = io.TextIOWrapper(written := io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stdout(console):
        assert main(["test", str(tmp_path / "fit.nc"), "cond"]) == 0
    assert b"\\u03b1" in written.getvalue()
    assert b"\xb5" in written.getvalue()


def test_an_updated_fit_is_sorted_and_checked_over_http(study, tmp_path):
    run(study(2), target := tmp_path / "fit.zarr", **QUICK)
    run(source := study(1), target, update=True, **QUICK)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/fit.zarr"
        try:
            assert_fresh(xfme.open_fit(url), source)
            (target / "population/c/0/0/0").unlink()
            with pytest.raises(xfme.XfmeError, match="missing"):
                xfme.open_fit(url).population.load()
        finally:
            server.shutdown()
