"""Files, patterns and URLs as sources, and formats that are not read."""

import functools
import http.server
import os
import shutil
import socket
import sys
import threading

import fsspec
import labs
import mne
import numpy as np
import pytest
import scipy.io.wavfile
import xarray as xr
import zarr
from checks import assert_same_fit
from labs import run

import xfme


def test_a_recording_in_several_files_is_read_once_and_wholly_fingerprinted(tmp_path):
    parts = labs.raw(2200).save(tmp_path / "a_raw.fif", split_size="2MB", verbose="error")
    labs.save(labs.raw(), tmp_path / "b.vhdr")
    (tmp_path / "._a_raw.fif").write_bytes(b"\0")
    sources, options = tmp_path / "*.[fve]*", {"segment": 10, "fmax": 2, "predict": False}
    fit = run(sources, tmp_path / "fit.zarr", **options)
    assert fit.n_replicates[:, 0].to_series().to_dict() == {"a_raw": 220, "b": 2}
    for file in (parts[-1], tmp_path / "b.eeg", tmp_path / "b.vmrk"):
        before = file.stat()
        os.utime(file, (0, 1))
        with pytest.raises(xfme.XfmeError, match="'source'"):
            run(sources, tmp_path / "fit.zarr", **options)
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    memory = fsspec.filesystem("memory")
    for file in [*parts, *tmp_path.glob("b.*")]:
        memory.put_file(str(file), f"/parts/{file.name}")
    remote = xfme.open_recording(["memory://parts/a_raw.fif", "memory://parts/b.vhdr"], segment=10)
    xr.testing.assert_equal(remote, xfme.open_recording(sources, segment=10))
    memory.rm("/parts", recursive=True)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The address of a web server for the test's folder. It lists nothing."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def list_directory(self, path):
            self.send_error(404)

    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_any_url_that_xarray_reads(x, served, tmp_path):
    x.to_zarr(tmp_path / "x.zarr", zarr_format=2)
    x.to_netcdf(tmp_path / "x.nc")
    archive = shutil.make_archive(tmp_path / "x", "zip", tmp_path, "x.zarr")
    for url in (
        f"{served}/x.zarr",
        f"{served}/x.nc",
        f"{served}/x.nc#mode=bytes",
        f"{served}/x.zip",
        f"zip://x.zarr::file://{archive}",
        f"simplecache::{served}/x.zarr",
        f"simplecache::file://{tmp_path}/x.nc",
        f"file://{tmp_path}/x.zarr",
        f"zip://::{shutil.make_archive(tmp_path / 'root', 'zip', tmp_path / 'x.zarr')}",
    ):
        with xfme.open_recording(url) as opened:
            np.testing.assert_array_equal(opened, x, url)


def test_a_store_on_the_web_is_known_by_its_samples(x, served, tmp_path):
    x.to_zarr(tmp_path / "x.zarr", zarr_format=2)
    for memory in ("100kB", "1MB"):
        assert_same_fit(run(f"{served}/x.zarr", tmp_path / "fit.zarr", memory=memory), x.fme.fit())
    assert_same_fit(xfme.open_fit(f"{served}/fit.zarr"), x.fme.fit())
    x[1, 5, 5] = 0
    x.to_zarr(tmp_path / "x.zarr", mode="w", zarr_format=2)
    with pytest.raises(xfme.XfmeError, match="'source'"):
        run(f"{served}/x.zarr", tmp_path / "fit.zarr")


@pytest.mark.usefixtures("served")
def test_a_server_that_does_not_answer(command, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}/x.zarr"
        for arguments in (["fit", url, tmp_path / "fit.zarr"], ["info", url], ["report", url]):
            code, _, errors = command(*arguments)
            assert (code, errors.count("\n"), "reach" in errors) == (1, 1, True)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.mseed", b"", ["miniSEED", "obspy.read"]),
        ("IU.ANMO.00.BHZ", b"000001D ANMO 00BHZIU", ["miniSEED", "obspy.read"]),
        ("a.WAV", None, ["WAV", "wavfile.read"]),
        ("a.dat", None, ["WAV"]),
        ("a.xdf", b"XDF:", ["XDF", "pyxdf"]),
        ("a.abf", b"ABF2", ["none of", "fit_store"]),
        ("a.vmrk", b"Brain Vision", ["Try reading a .vhdr"]),
    ],
)
def test_formats_that_are_not_read_are_named(name, content, words, tmp_path, command):
    scipy.io.wavfile.write(tmp_path / name, 8000, np.zeros(10, "int16"))
    if content is not None:
        (tmp_path / name).write_bytes(content)
    code, _, errors = command("fit", tmp_path / name, tmp_path / "fit.zarr", "--segment=1")
    assert (code, errors.count("\n"), "truncated" in errors) == (1, 1, False)
    assert all(word in errors for word in words)


def test_a_reader_that_is_not_installed_is_named(tmp_path, command, monkeypatch):
    def needs_more(*arguments):
        raise RuntimeError("For this the module mffpy is needed. Use:\n\n  pip install mffpy\n")

    monkeypatch.setattr(mne.io, "read_raw", needs_more)
    (tmp_path / "a.mff").mkdir()
    (tmp_path / "a.mff" / "info.xml").write_text("<info/>")
    (tmp_path / "bids" / "sub-01").mkdir(parents=True)
    (tmp_path / "a.nwb").write_bytes(b"\x89HDF")
    monkeypatch.setitem(sys.modules, "pynwb", None)
    monkeypatch.setitem(sys.modules, "mne_bids.config", None)
    for name, way in (("a.mff", "pip install mffpy"), ("a.nwb", "[nwb]"), ("bids", "[bids]")):
        errors = command("fit", tmp_path / name, tmp_path / "fit.zarr", "--segment=1")[2]
        assert (way in errors, errors.count("\n"), "damaged" in errors) == (True, 1, False)


@pytest.mark.parametrize("name", [None, "values"])
def test_zarr_without_dimensions_is_not_called_damaged(name, tmp_path):
    zarr.create_array(tmp_path / "a.zarr", name=name, data=labs.noise(4, 64))
    with pytest.raises(xfme.XfmeError, match="does not say which axis"):
        xfme.open_recording(tmp_path / "a.zarr")


def test_info_describes_a_recording(tmp_path, command):
    path = labs.save(labs.raw(), tmp_path / "a.edf")
    assert "/signal: float64 (channel 2, time 2000)" in command("info", path)[1]


def test_an_archive_of_several_stores_is_refused(x, tmp_path):
    for name in ("s1", "s1b"):
        x.reset_coords(drop=True).to_zarr(tmp_path / "all" / name, zarr_format=2)
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path / "all")
    with pytest.raises(xfme.XfmeError, match=r"several Zarr stores.*'zip://s1::"):
        xfme.open_recording(archive)
    np.testing.assert_array_equal(xfme.open_recording(f"zip://s1::{archive}"), x)


def test_a_query_is_no_part_of_a_files_name(served, tmp_path):
    path = labs.save(labs.raw(), tmp_path / "a.edf")
    remote = xfme.open_recording(f"{served}/a.edf?signature=a/b", segment=2)
    xr.testing.assert_equal(remote, xfme.open_recording(path, segment=2))
