"""Recordings as public data sets and labs have them."""

import itertools

import dask
import dask.array as da
import labs
import mne
import numpy as np
import pynwb
import pytest
import scipy.signal
import xarray as xr

import xfme
from xfme._model.kernels.serial_correlation import factorize
from xfme._sources.readers import formats
from xfme._sources.readers.reader import Opened, Reader

STEM = "sub-1/eeg/sub-1_task-a_"


@pytest.fixture
def bids(tmp_path):
    def bids(names=("C3", "C4"), **files):
        (tmp_path / f"{STEM}eeg.edf").unlink(missing_ok=True)
        labs.save(labs.raw(names=names), tmp_path / f"{STEM}eeg.edf")
        for name, text in files.items():
            content = text.replace(" ", "\t") if name.endswith("tsv") else text
            (tmp_path / (STEM + name.replace("_", "."))).write_bytes(content.encode("latin-1"))
        return tmp_path

    return bids


def test_a_brainvision_file_that_is_cut_short(tmp_path):
    header = labs.save(labs.raw(), tmp_path / "a.vhdr")
    data, text = header.with_suffix(".eeg"), header.read_text("utf-8")
    data.write_bytes(data.read_bytes()[:8000])
    text = text.replace("DataOrientation=", "DataPoints=2000\nDataOrientation=")
    header.write_text(text, "utf-8")
    with pytest.warns(UserWarning, match="1000 of 2000 samples"):
        xfme.open_recording(header, segment=2)
    header.write_text(text.replace("=MULTIPLEXED", "=VECTORIZED"), "utf-8")
    with pytest.raises(xfme.XfmeError, match="cut short"):
        xfme.open_recording(header, segment=2)


def test_a_later_part_of_a_split_file_names_the_first(tmp_path):
    raw = mne.io.RawArray(labs.noise(8, 80_000), mne.create_info(8, 100.0, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", split_size="2.5MB", verbose="error")
    with pytest.warns(UserWarning, match=r"open a_raw\.fif"):
        xfme.open_recording(tmp_path / "a_raw-1.fif", segment=2)


def test_trigger_lines_that_rise_in_turn():
    raw = labs.raw(names=("C3", "STI"), types=["eeg", "stim"])
    codes = np.zeros(2000)
    codes[200:205], codes[600], codes[601:605], codes[1000:1005] = 1, 1, 3, 1
    raw[1] = codes
    with pytest.warns(UserWarning, match="one sample before another"):
        assert xfme.open_recording(raw, epoch=(0, 1)).condition.values.tolist() == list("131")


def test_events_by_their_words_and_columns(bids):
    rows = "1 0 edge 11 go\n5 0 centre 12 go\n9 0 edge 12 stop\n15 0 n/a n/a boundary\n"
    root = bids(events_tsv="onset duration trial_type value type\n" + rows)
    assert xfme.open_recording(root, epoch=(0, 1)).sizes["replicate"] == 3
    assert xfme.open_recording(root, segment=2).sizes["replicate"] == 9
    chosen = xfme.open_recording(root, epoch=(0, 1), events=12)
    assert chosen.condition.values.ravel().tolist() == ["centre/12", "edge/12"]
    with pytest.warns(UserWarning, match="by their 'type'"):
        assert xfme.open_recording(root, epoch=(0, 1), events="go").sizes["replicate"] == 2


def test_quotes_and_delimiters_in_events(bids):
    root = bids(events_tsv='onset duration trial_type\n1 0 "come\n3 0 over\n5 0 here"\n')
    with pytest.raises(xfme.XfmeError, match="holds whole rows"):
        xfme.open_recording(root, epoch=(0, 1))
    rows = "1 1 BAD_x F,1|Cz n/a\n3 1 a n/a 1,2\n5 1 a n/a 1,20\n"
    root = bids(
        ("F,1", "Cz", "Pz"),
        events_tsv="onset duration trial_type channel shown\n" + rows,
        events_json='{"channel": {"Delimiter": "|"}, "shown": {"Delimiter": ","}}',
    )
    assert xfme.open_recording(root, epoch=(0, 1)).shown.values.ravel().tolist() == ["1,2", "1,20"]
    marked = xfme.open_recording(root, segment=2).isnull().any(["session", "replicate", "time"])
    assert marked.values.tolist() == [True, True, False]


def test_json_is_merged_by_key(bids):
    root = bids(eeg_json='{"RecordingDuration": 20}')
    (root / "task-a_eeg.json").write_text('{"RecordingType": "epoched", "EpochLength": 3}')
    assert xfme.open_recording(root, segment=2).sizes["replicate"] == 7


def test_a_dropped_bad_channel_and_a_micro_sign(bids):
    rows = "C3 EEG \xb5V good\nC4 EEG \xb5V bad\nOz EEG \xb5V bad\n"
    with pytest.warns(UserWarning, match="lists 'Oz'"):
        x = xfme.open_recording(bids(channels_tsv="name type units status\n" + rows), segment=2)
    assert x.bad.values.ravel().tolist() == [0, 1]


def test_a_link_without_content_is_named_as_such(bids):
    root = bids()
    (root / f"{STEM}channels.tsv").symlink_to("../../.git/annex/objects/key")
    with pytest.raises(xfme.XfmeError, match="datalad get"):
        xfme.open_recording(root, segment=2)


def test_kinds_visits_and_derivatives_label_their_sessions(tmp_path):
    for visit, kind in ((1, "eeg"), (2, "ieeg")):
        labs.save(labs.raw(), tmp_path / f"sub-1/ses-{visit}/{kind}/sub-1_ses-{visit}_{kind}.edf")
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tdose\nses-2\t5\nses-1\t0\n")
    with pytest.warns(UserWarning, match="datatype="):
        x = xfme.open_recording(tmp_path, segment=2)
    assert (x.datatype.values.tolist(), x.dose.values.tolist()) == (["eeg", "ieeg"], [0, 5])
    labs.save(labs.raw(), tmp_path / "clean/sub-7_task-go_proc-clean_raw.fif")
    x = xfme.open_recording(tmp_path / "clean/*.fif", segment=2)
    assert (x.subject.item(), x.task.item()) == ("7", "go")


@pytest.mark.parametrize("n_tapers", [1, 3])
def test_sessions_at_two_rates_agree_with_those_at_one(n_tapers, tmp_path):
    slow = scipy.signal.lfilter([1], [1, -0.9], labs.noise(2, 10_000))
    for fs in (250, 500):
        values = scipy.signal.resample(slow, 40 * fs, axis=-1)
        raw = mne.io.RawArray(values, mne.create_info(2, fs, "eeg"), verbose="error")
        labs.save(raw, tmp_path / f"{fs}_raw.fif")
    with pytest.warns(UserWarning, match="taken at 250 Hz"):
        x = xfme.open_recording(tmp_path / "*.fif", segment=2)
    one, other = x.fme.periodogram(n_tapers=n_tapers, fmax=45).mean("replicate").values
    assert np.abs(one - other).max() < 0.1 / 4.34


def test_different_lazy_arrays_have_different_names_and_fits(tmp_path):
    first, second = (
        xfme.open_recording(
            labs.raw().set_annotations(mne.Annotations([1, 5, 9, 13], 0, list(names))),
            epoch=(0, 1),
            events="l",
        )
        for names in ("lrlr", "rlrl")
    )
    assert first.data.name != second.data.name

    def named(values):
        lazy = da.from_array(values, (8, 64), name="eeg")
        return xr.DataArray(lazy, dims=("trial", "time"), attrs={"fs": 64.0})

    labs.run(named(labs.noise(8, 64)), tmp_path / "fit.zarr")
    with pytest.raises(xfme.XfmeError, match="'source'"):
        labs.run(named(labs.noise(8, 64, seed=1)), tmp_path / "fit.zarr")


def test_packed_samples_may_be_missing_at_zero(tmp_path):
    values = 10 + labs.noise(8, 64).clip(-5, 5)
    values[2, 5:30] = np.nan
    packed = {"v": {"dtype": "uint16", "scale_factor": 1e-3, "_FillValue": 0}}
    stored = xr.Dataset({"v": (("trial", "time"), values, {"fs": 64.0})})
    stored.to_zarr(tmp_path / "x.zarr", zarr_format=2, encoding=packed)
    assert int(xfme.open_recording(tmp_path / "x.zarr").isnull().sum()) == 25


def test_a_formula_keeps_to_its_levels_numbers_and_labels(x):
    large = np.arange(24) * 5000
    labels = np.array(["A", "C(maj)", "z"] * 8, object)
    x = x[0].assign_coords(k=("replicate", labels), m=("replicate", large))
    x = x.assign_coords(m4=("replicate", large**4.0))
    assert x.fme.fit(formula="k").term.values.tolist() == ["k[C(maj)]", "k[z]"]
    assert x.fme.fit(formula="C(k, levels=['A', 'z'])").valid.sum() == 16
    np.testing.assert_allclose(*(x.fme.fit(formula=own).effect for own in ("I(m**4)", "m4")))
    with pytest.raises(xfme.XfmeError, match="over 10 factors"):
        x.fme.fit(formula="*".join("km" * 10))
    with pytest.raises(xfme.XfmeError, match="must be a finite number"):
        x.fme.fit(window=1e308)


def test_lapacks_status_is_checked():
    with pytest.raises(np.linalg.LinAlgError):
        factorize(np.ones(3), np.array([2.0, 0.5]))


def test_a_bad_interval_spoils_a_bipolar_channel(tmp_path):
    header = labs.save(labs.raw(), tmp_path / "a.vhdr")
    with header.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk1=Bad Interval,,251,100,2\n")
    raw = mne.io.read_raw(header, preload=True, verbose="error")
    bipolar = mne.set_bipolar_reference(raw, "C3", "C4", verbose="error")
    assert xfme.from_mne(bipolar).isnull().sum() == 100


def test_an_unknown_frame_is_warned_of(bids):
    root = bids(
        electrodes_tsv="name x y z\nC3 90 0 0\nC4 0 80 0\n",
        coordsystem_json='{"EEGCoordinateSystem": "Other", "EEGCoordinateUnits": "mm"}',
    )
    with pytest.warns(UserWarning, match="turned or mirrored"):
        xfme.open_recording(root, segment=2)


def test_nwb_has_paths_intervals_and_stamps(tmp_path):
    counts = (500 * labs.noise(2000, 3)).astype("int16")
    path = labs.nwb(tmp_path / "a.nwb", counts)
    with pynwb.NWBHDF5IO(path, "a") as io:
        session = io.read()
        flashes = session.create_time_intervals("flashes", "of the screen")
        for start in (6.0, 9.0, 12.0):
            flashes.add_row(start_time=start, stop_time=start + 1)
        io.write(session)
    assert xfme.open_recording(path, epoch=(0, 1), events="flashes").sizes["replicate"] == 3
    with pytest.raises(xfme.XfmeError, match="'acquisition/lfp'"):
        xfme.open_recording(path, variable="processing/lfp")
    stamps = np.arange(2000) / 100
    stamps[700:705] = np.nan
    with pytest.raises(xfme.XfmeError, match="at sample 700"):
        xfme.open_recording(labs.nwb(tmp_path / "b.nwb", counts, timestamps=stamps))


def test_nwb_trials_of_several_files_are_cut_alike(tmp_path):
    counts = (500 * labs.noise(2000, 3)).astype("int16")
    for length in (1.0, 1.5):
        trials = [(start, start + length, "left") for start in (6, 9, 12)]
        labs.nwb(tmp_path / f"{length}.nwb", counts, trials)
    with pytest.warns(UserWarning, match="shortest, of 1 s"):
        assert xfme.open_recording(tmp_path / "*.nwb").sizes["time"] == 100


@pytest.mark.parametrize("start", [0, -0.2])
def test_the_events_of_an_epoched_file(start, tmp_path):
    (tmp_path / STEM).parent.mkdir(parents=True)
    info = mne.create_info(["C3", "C4"], 100.0, "eeg")
    events = np.c_[np.arange(6) * 100 + round(-100 * start), np.zeros(6, int), np.ones(6, int)]
    epochs = mne.EpochsArray(1e-5 * labs.noise(6, 2, 100), info, events, start, verbose="error")
    epochs.export(tmp_path / f"{STEM}eeg.set", verbose="error")
    rows = [f"{n - start} 0 {side} n/a {n}" for n, side in enumerate("lrlrlr")]
    rows += ["0.5 0 press n/a 0", "2.2 0.5 BAD_blink C4 n/a", "4.5 0 boundary n/a n/a"]

    def opened(rows):
        text = "\n".join(["onset duration trial_type channel load", *rows])
        (tmp_path / f"{STEM}events.tsv").write_text(text.replace(" ", "\t"))
        return xfme.open_recording(tmp_path).squeeze("session")

    x = opened(rows)
    assert ("".join(x.condition.values), x["load"].values.tolist()) == ("lrlrlr", [*range(6)])
    assert np.argwhere(x.isnull().any("time").values).tolist() == [[0, 4], [1, 2], [1, 4]]
    with pytest.warns(UserWarning, match="one event to each of the 6 epochs"):
        assert not opened(rows[:2] + rows[3:]).isnull().any()


def test_each_visit_and_animal_of_nwb_is_labelled(tmp_path):
    counts = (500 * labs.noise(600, 3)).astype("int16")
    for animal, day in itertools.product("ab", "12"):
        with pynwb.NWBHDF5IO(labs.nwb(tmp_path / f"{animal}{day}.nwb", counts), "a") as io:
            session = io.read()
            session.subject = pynwb.file.Subject(subject_id=f"rat {animal}")
            io.write(session)
    x = xfme.open_recording(tmp_path / "*.nwb", segment=1)
    assert x.subject.values.tolist() == ["rat a", "rat a", "rat b", "rat b"]


def test_channels_tsv_names_nwbs_electrodes_by_their_labels(tmp_path):
    (folder := tmp_path / "sub-1/ieeg").mkdir(parents=True)
    path = labs.nwb(folder / "sub-1_task-a_ieeg.nwb", (500 * labs.noise(600, 3)).astype("int16"))
    with pynwb.NWBHDF5IO(path, "a") as io:
        session = io.read()
        session.electrodes.add_column("label", "of the contact", data=["A1", "A2", "A3"])
        io.write(session)
    rows = "name type status\nA1 SEEG bad\nA2 SEEG good\nA3 SEEG good\n"
    (folder / "sub-1_task-a_channels.tsv").write_text(rows.replace(" ", "\t"))
    x = xfme.open_recording(tmp_path, segment=1)
    assert x.label.values[x.bad.values.ravel()].tolist() == ["A1"]


def test_too_many_terms_are_refused_by_any_formula():
    x = xr.DataArray(labs.noise(600, 32), {"age": ("trial", labs.noise(600))}, ("trial", "time"))
    with pytest.raises(xfme.XfmeError, match="256"):
        x.fme.fit(formula="bs(age, df=300)")


def test_a_wide_table_of_participants(bids):
    root, count = bids(), 1500
    header = "\t".join(["participant_id", *(f"c{n}" for n in range(count))])
    (root / "participants.tsv").write_text(f"{header}\nsub-1\t" + "\t".join(map(str, range(count))))
    x = xfme.open_recording(root, segment=2)
    assert [x.coords.variables[f"c{n}"].item() for n in range(count)] == [*range(count)]


def test_dasks_experimental_arrays_are_refused(x, tmp_path):
    lazy = x.chunk()
    with dask.config.set({"array.query-planning": True}):
        for call in (lazy.fme.fit, lambda: labs.run(x, tmp_path / "fit.zarr")):
            with pytest.raises(xfme.XfmeError, match="query-planning"):
                call()


def test_a_new_format_needs_only_its_reader(tmp_path, monkeypatch):
    def read(request):
        values = np.loadtxt(request.files[0].path)
        fs = float(request.files[1].read())
        return Opened(xr.DataArray(values, dims=("trial", "time"), attrs={"fs": fs}))

    def companions(location):
        return [location.parent / location.name.replace(".rows", ".rate")]

    reader = Reader(lambda location, head: location.name.endswith(".rows"), read, companions)
    monkeypatch.setattr(formats, "READERS", [*formats.READERS, reader])
    for name in "ab":
        np.savetxt(tmp_path / f"{name}.rows", labs.noise(8, 64))
        (tmp_path / f"{name}.rate").write_text("64")
    fit = labs.run(tmp_path / "?.rows", tmp_path / "fit.zarr")
    assert fit.session.values.tolist() == ["a", "b"]
    (tmp_path / "b.rate").write_text("64.0")
    with pytest.raises(xfme.XfmeError, match="changed"):
        labs.run(tmp_path / "?.rows", tmp_path / "fit.zarr")


@pytest.mark.parametrize("cut", [{"segment": 4}, {"epoch": (0, 4)}])
def test_an_aborted_recording_is_left_out(cut, tmp_path):
    for name, seconds in {"a": 20, "aborted": 3, "b": 20}.items():
        marks = [(onset, 0, "go") for onset in (1, 2, 6, 11) if onset < seconds]
        labs.save(labs.raw(seconds, marks=marks), tmp_path / f"{name}.edf")
    with pytest.warns(UserWarning, match="'aborted': left out"):
        assert xfme.open_recording(tmp_path / "*.edf", **cut).session.values.tolist() == ["a", "b"]
