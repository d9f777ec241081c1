"""The private names of other libraries. A failure here names the one that a release has changed."""

import ast
import ctypes
from pathlib import Path

import labs
import mne
import numpy as np
import pytest
import xarray as xr
import zarr

import xfme
from xfme._private import mne as private
from xfme._private.mne import place_electrodes, recording_suffixes
from xfme._private.scipy import lapack_function
from xfme._private.xarray import SlicedArray, is_loaded, unwrapped, wrapped_array

ROOT = Path(xfme.__file__).parent
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def private_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Attribute) and node.attr not in OF_NAMED_TUPLES:
            is_ours = ast.unparse(node.value) in ("self", "cls", "other", "super()")
            if node.attr[0] == "_" and node.attr[1] != "_" and not is_ours:
                yield ast.unparse(node)
        elif isinstance(node, ast.ImportFrom) and not node.module.startswith("xfme"):
            parts = [*node.module.split("."), *(alias.name for alias in node.names)]
            yield from (part for part in parts if part[0] == "_" or part == "core")


def test_private_names_are_used_in_one_folder_only():
    paths = [path for path in ROOT.rglob("*.py") if path.parent.name != "_private"]
    assert not [(path.name, name) for path in paths for name in private_names(path)]
    assert "raw._cals" in private_names(ROOT / "_private/mne.py")


def read(path):
    return mne.io.read_raw(path, verbose="error")


def test_mne_tells_the_parts_of_a_joined_raw(tmp_path):
    paths = [labs.save(labs.raw(), tmp_path / f"{name}_raw.fif") for name in "ab"]
    raws = [read(paths[0]).crop(1, 4).pick(["C4"]), read(paths[1]).pick(["C4"])]
    parts = private.file_parts(mne.concatenate_raws(raws, verbose="error"))
    assert [part[:5] for part in parts] == [(0, paths[0], 100, 401, 0), (1, paths[1], 0, 2000, 301)]
    assert parts[0].signals.tolist() == [1]


def test_mne_keeps_the_header_of_edf_and_reads_it_uncropped(tmp_path):
    raw = read(labs.mixed_edf(tmp_path / "a.edf"))
    whole = raw.copy().load_data(verbose="error").get_data()
    (part,) = private.file_parts(raw.crop(7, 20))
    header = private.edf_header(raw, part)
    assert (header.kind, header.n_records, header.record_seconds) == ("edf", 12, 5)
    assert header.per_record[header.read].tolist() == [500, 200, 5]
    assert (header.most_per_record, header.gains.tolist()) == (500, [1e-6, 1e-6, 1])
    size = header.n_bytes + header.n_records * header.per_record.sum() * header.sample_bytes
    assert size == part.path.stat().st_size
    np.testing.assert_array_equal(private.read_uncropped(raw, part, 1), whole[1])


def test_mne_tells_what_it_does_on_reading(tmp_path):
    raw = read(labs.save(labs.raw(), tmp_path / "a.vhdr"))
    assert private.brainvision_header(raw) == tmp_path / "a.vhdr"
    before = repr(private.reading_state(raw))
    assert not private.projects_on_reading(raw)
    raw.set_eeg_reference(projection=True, verbose="error").apply_proj(verbose="error")
    assert private.projects_on_reading(raw)
    assert repr(private.reading_state(raw)) != before
    np.testing.assert_array_equal(*private.reading_state(raw.load_data()), raw.get_data())


def test_mne_frees_the_samples_of_eeglab(tmp_path):
    raw = read(labs.save(labs.raw(), tmp_path / "a.set"))
    if raw.preload:
        pytest.skip("This release of MNE loads such a file at once.")
    assert private.has_embedded_samples(raw)
    raw.get_data()
    private.forget_embedded_samples(raw)
    (tmp_path / "a.set").unlink()
    with pytest.raises(OSError, match=r"a\.set"):
        raw.get_data()


def test_mne_names_the_next_part_of_a_split_file(tmp_path):
    raw = labs.raw(seconds=3000)
    raw.save(tmp_path / "a_raw.fif", split_size="2.5MB", verbose="error")
    assert private.next_fif_part(tmp_path / "a_raw.fif") == "a_raw-1.fif"
    assert private.next_fif_part(tmp_path / "a_raw-1.fif") is None


def test_mnes_epochs_keep_their_raw_and_its_rate(tmp_path):
    raw = read(labs.save(labs.raw(), tmp_path / "a_raw.fif"))
    epochs = mne.make_fixed_length_epochs(raw, 2, verbose="error")
    assert private.source_raw(epochs).filenames == raw.filenames
    assert private.load_source_raw(epochs).preload
    (tmp_path / "a_raw.fif").unlink()
    assert private.event_rate(epochs.load_data().resample(50, verbose="error")) == 100


def test_mne_bids_lists_suffixes_and_places_electrodes(tmp_path):
    assert ".edf" in recording_suffixes()["eeg"]
    files = tmp_path / "sub-1_electrodes.tsv", tmp_path / "sub-1_coordsystem.json"
    files[0].write_text("name\tx\ty\tz\nC3\t-60\t0\t50\nC4\t60\t0\t50\n")
    files[1].write_text('{"EEGCoordinateSystem": "CapTrak", "EEGCoordinateUnits": "mm"}')
    with mne.use_log_level("error"):
        place_electrodes(raw := labs.raw(), *map(str, files), "eeg")
    np.testing.assert_allclose(raw.info["chs"][0]["loc"][:3], [-0.06, 0, 0.05])


def test_xarray_reads_a_lazy_array_only_on_demand():
    class Squares(SlicedArray):
        shape, dtype = (5,), np.dtype(int)

        def sliced(self, key):
            return np.arange(5)[key] ** 2

    variable = xr.Variable("n", Squares().lazily())[[3, 1]]
    assert not is_loaded(variable)
    assert not isinstance(wrapped_array(variable), np.ndarray)
    assert is_loaded(variable.load())
    assert wrapped_array(variable).tolist() == [9, 1]


def test_zarrs_wrappers_can_be_taken_off():
    store = zarr.storage.MemoryStore()
    assert unwrapped(zarr.storage.WrapperStore(zarr.storage.WrapperStore(store))) is store


def test_scipy_exports_lapack():
    diagonal, off, status = np.array([4.0, 5.0]), np.array([2.0]), ctypes.c_int64(0)
    size = ctypes.byref(ctypes.c_int64(2))
    lapack_function("dpttrf")(size, diagonal.ctypes.data, off.ctypes.data, ctypes.byref(status))
    assert (diagonal.tolist(), off.tolist(), status.value) == ([4, 4], [0.5], 0)
