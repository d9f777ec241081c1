"""Breaks, bad spans, events and rates, as each format marks them."""

import edfio
import labs
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from checks import assert_same_fit
from labs import run

import xfme

pytestmark = pytest.mark.filterwarnings("ignore:The 'oned_as':DeprecationWarning")


def edf_with_a_gap(path, notes=()):
    """Twenty records of 1 s, of which those from the 7th on were taken 100 s later."""
    signal = edfio.EdfSignal(labs.noise(2000), 100, label="Cz", physical_dimension="uV")
    roomy = [edfio.EdfAnnotation(0, None, "x" * 200)]
    edfio.Edf([signal], annotations=roomy, data_record_duration=1).write(path)
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    header, size = content[:768], (len(content) - 768) // 20
    records = []
    for number in range(20):
        text = f"+{number + 100 * (number >= 7)}\x14\x14\0"
        text += "".join(f"+{t}\x15{span}\x14{name}\x14\0" for t, span, name in notes) * (not number)
        records.append(
            content[768 + number * size :][:200] + text.encode().ljust(size - 200, b"\0")
        )
    path.write_bytes(header + b"".join(records))
    return path


def broken_at_7_seconds(form, folder):
    if form == "EDF+D":
        return edf_with_a_gap(folder / "a.edf")
    if form == "EEGLAB":  # it marks a break half a sample early, with the duration of what was cut
        return labs.save(labs.raw(marks=[(6.995, 4, "boundary")]), folder / "a.set")
    if form == "BrainVision":
        path = labs.save(labs.raw(), folder / "a.vhdr")
        with path.with_suffix(".vmrk").open("a") as markers:
            markers.write("Mk1=New Segment,,1,1,0\nMk2=New Segment,,701,1,0\n")
        return path
    joined = mne.concatenate_raws([labs.raw(9).crop(2), labs.raw(13)], verbose="error")
    return labs.save(joined, folder / ("a_raw.fif" if form == "FIF" else "a.edf"))


@pytest.mark.parametrize("form", ["FIF", "EDF", "EDF+D", "EEGLAB", "BrainVision"])
def test_no_segment_spans_a_break(form, tmp_path):
    path = broken_at_7_seconds(form, tmp_path)
    x = xfme.open_recording(path, segment=3)
    assert x.start.values.tolist() == [0, 3, 7, 10, 13, 16]
    assert x.samples_left_over == 200
    for preload in (False, True):
        whole = xfme.from_mne(mne.io.read_raw(path, preload=preload, verbose="error"))
        xr.testing.assert_equal(whole.fme.segment(duration=3), x)
    np.testing.assert_array_equal(x[:, 2], whole[:, 700:1000])
    later = (2 * whole).sel(time=slice(2, None)).fme.segment(duration=3)
    assert later.start.values.tolist() == [2, 7, 10, 13, 16]
    with pytest.raises(xfme.XfmeError, match="longest of 2 parts"):
        xfme.open_recording(path, segment=14)


@pytest.mark.filterwarnings("ignore:.*annotation.* outside")
def test_the_annotations_of_edf_with_a_gap_find_their_samples(tmp_path):
    notes = [(2, 0, "go"), (108, 0, "go"), (111, 0, "go"), (111.5, 1, "BAD_cough"), (6.5, 0, "go")]
    path = edf_with_a_gap(tmp_path / "a.edf", notes)
    with pytest.warns(UserWarning, match="1 of 4 epochs.*across a break"):
        x = xfme.open_recording(path, epoch=(0, 1))
    assert x.replicate_onset.values.tolist() == [2, 8, 11]
    assert x.isnull().any("time").values.tolist() == [[False, False, True]]


def test_renamed_annotations_of_edf_with_a_gap_find_their_samples(tmp_path):
    path = edf_with_a_gap(tmp_path / "a.edf", [(2, 0, "go"), (108, 0, "go")])
    raw = mne.io.read_raw(path, verbose="error")
    raw.annotations.rename({"go": "left"})
    x = xfme.open_recording(raw, epoch=(0, 1))
    assert (x.replicate_onset.values.tolist(), set(x.event.values)) == ([2, 8], {"left"})


def test_bad_spans_spoil_only_their_channels(tmp_path):
    raw = labs.raw(marks=[(1, 4, "BAD_pop", "C3"), (9, 0, "bad blink"), (13, 2, "stimulus")])
    for source in (raw, labs.save(raw, tmp_path / "a_raw.fif"), labs.save(raw, tmp_path / "a.edf")):
        lost = xfme.open_recording(source, segment=2).isnull().any("time").values
        assert [np.flatnonzero(row).tolist() for row in lost] == [[0, 1, 2, 4], [4]]
    assert not np.isnan(raw.get_data()).any()


def test_mnes_epochs_lose_what_its_rejection_misses():
    raw = labs.raw(marks=[(1, 0.5, "BAD_pop", "C4"), (4, 0, "boundary"), (7, 0, "New Segment/")])
    epochs = mne.make_fixed_length_epochs(raw, 2, reject_by_annotation=False, verbose="error")
    lost = xfme.from_mne(epochs).isnull().any("time").values
    assert [np.flatnonzero(row).tolist() for row in lost] == [[3], [0, 3]]


def test_channels_keep_their_own_rates_and_units(tmp_path):
    fit = run(labs.mixed_edf(tmp_path / "a.edf"), tmp_path / "a.zarr", segment=2, memory="50kB")
    assert fit.channel_units.values.tolist() == ["V", "V", "%"]
    assert fit.channel_rate.values.tolist() == [100, 40, 1]
    assert (fit.predicted.sel(channel="slow").idxmax("frequency") == 10).all()
    assert fit.fme.summary().checks.str.contains("Nyquist").tolist() == [False, True, True]
    low = fit.sel(frequency=slice(20)).fme.summary()
    assert low.checks.str.contains("Nyquist").tolist() == [False, False, True]


def test_bad_and_trigger_channels_are_marked_by_session(tmp_path):
    for number in range(4):
        names = ["C3", "C4", "STI", "skin"][: 3 + (number == 1)]
        raw = labs.raw(names=names, types=["eeg", "eeg", "stim", "gsr"][: len(names)], seed=number)
        raw.info["bads"] = ["C3"] * (number == 2)
        labs.save(raw.reorder_channels(names[:: (-1) ** number]), tmp_path / f"s{number}_raw.fif")
    fit = run(tmp_path / "*.fif", tmp_path / "fit.zarr", segment=2)
    assert fit.channel_type.to_series().to_dict() == {
        "C3": "eeg", "C4": "eeg", "STI": "stim", "skin": "gsr",
    }  # fmt: skip
    assert fit.bad.to_series().loc[lambda bad: bad].index.tolist() == [("s2_raw", "C3")]
    assert fit.fme.pool("session").n_replicates.values.tolist()[:3] == [3, 4, 0]
    assert "bad or trigger" in fit.fme.summary().checks["s2_raw", "C3"]


def test_events_are_chosen_by_name_tag_or_code(tmp_path, command):
    names = ["cue/left", "cue/right", "press"] * 4
    raw = labs.raw(types=["eeg", "stim"], marks=[(1 + 1.5 * i, 0, n) for i, n in enumerate(names)])
    raw[1] = np.resize(np.repeat([0, 5, 0, 7], 100), 2000)
    path, target = labs.save(raw, tmp_path / "a_raw.fif"), tmp_path / "fit.zarr"

    def conditions(events):
        return xfme.open_recording(path, epoch=(0, 0.5), events=events).condition.values.tolist()

    assert conditions(None) == names
    assert conditions("cue") == ["cue/left", "cue/right"] * 4
    assert conditions(["left", "press"]) == ["cue/left", "press"] * 4
    assert conditions([5, 7]) == ["5", "7"] * 5
    for events, message in (("prss", "takes.*'press'"), (["press", "cu"], "'cu'")):
        with pytest.raises(xfme.XfmeError, match=message):
            conditions(events)
    flags = ["--events", "left,right", "--formula=condition"]
    assert command("fit", path, target, "--epoch", -0.5, 0.5, *flags)[::2] == (0, "")
    x = xfme.open_recording(path, epoch=(-0.5, 0.5), events="cue")
    assert_same_fit(xfme.open_fit(target), x.fme.fit(formula="condition"))
    assert "nothing was left" in command("fit", path, target, "--epoch=-0.5,0.5", *flags)[1]
    assert "'epoch'" in command("fit", path, target, "--epoch=0,1", *flags)[2]
    assert "two numbers" in command("fit", path, target, "--epoch=1")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"segment": 2, "epoch": (0, 1)}, "either"),
        ({"events": "go"}, "needs epoch="),
        ({"epoch": (1, 0)}, "above 1"),
        ({"epoch": 2}, r"\(start, stop\)"),
        ({"epoch": (0, (1, 2))}, "finite number"),
        ({"epoch": (-1e30, 1e30)}, "in seconds"),
        ({"epoch": (-200, 800)}, "in seconds"),
        ({"task": "rest"}, "BIDS"),
        ({"segmnt": 2}, "'segment'"),
    ],
)
def test_refusals_of_cuts(options, message):
    with pytest.raises(xfme.XfmeError, match=message):
        xfme.open_recording(labs.raw(marks=[(3, 0, "go")]), **options)


def test_an_eeglab_epoch_is_named_by_its_event_at_time_0(tmp_path):
    chains = [{"cue": 0}, {"fix": -200, "go/no": 0, "key": 300}, {"cue": 0, "boundary": 100}] * 2
    events = [
        {"type": name, "latency": 100.0 * number + 31 + ms / 10, "epoch": number + 1.0}
        for number, chain in enumerate(chains)
        for name, ms in chain.items()
    ]
    epochs = [
        {
            "eventtype": np.array([*chain], object),
            "eventlatency": np.array([*chain.values()], object),
        }
        for chain in chains
    ]
    sizes = {
        "nbchan": 2.0,
        "pnts": 100.0,
        "trials": 6.0,
        "srate": 100.0,
        "xmin": -0.3,
        "xmax": 0.69,
    }
    fields = {"data": labs.noise(2, 100, 6), "chanlocs": [], "event": events, "epoch": epochs}
    scipy.io.savemat(tmp_path / "a.set", sizes | fields)
    x = xfme.open_recording(tmp_path / "a.set")
    assert x.condition.values.tolist() == ["cue", "go/no", "cue"] * 2
    assert x[0].isnull().any("time").values.tolist() == [False, False, True] * 2
    some = mne.read_epochs_eeglab(tmp_path / "a.set", verbose="error")[1:3]
    assert xfme.from_mne(some).event.values.tolist() == ["go/no", "cue"]


@pytest.mark.filterwarnings("default::UserWarning")
def test_what_a_reader_warns_of_is_heard_once(tmp_path, command):
    for name in "ab":
        path = labs.save(labs.raw(40), tmp_path / f"{name}.edf")
        path.write_bytes(path.read_bytes()[:-3000])
    code, output, errors = command(
        "fit", tmp_path / "*.edf", tmp_path / "fit.zarr", "--segment=2", "--memory=50kB"
    )
    assert (code, errors.count("\n"), (output + errors).count("file size (")) == (0, 1, 1)
    assert "'a.edf', 'b.edf'" in errors


def test_projectors_that_are_not_applied_are_named():
    raw = labs.raw().set_eeg_reference(projection=True, verbose="error")
    with pytest.warns(UserWarning, match="'Average EEG reference' are not applied.*apply_proj"):
        xfme.from_mne(raw)
    np.testing.assert_allclose(
        xfme.from_mne(raw.apply_proj(verbose="error")).sum("channel"), 0, 0, 1e-18
    )


@pytest.mark.filterwarnings("ignore:The inplace keyword::mne")
@pytest.mark.parametrize("target", ["fit.zarr", "fit.nc"])
def test_metadata_of_any_name_in_several_files(tmp_path, target):
    for number in range(2):
        epochs = mne.make_fixed_length_epochs(labs.raw(seed=number), 1, verbose="error").load_data()
        columns = labs.noise(20, 4, seed=number)
        epochs.metadata = pd.DataFrame(columns, columns=["cue/left", "reaction time", "%ok", "%OK"])
        epochs.save(tmp_path / f"s{number}-epo.fif", fmt="double", verbose="error")
    formula = "`cue/left` + `reaction time` + `%ok` + `%OK`"
    with run(tmp_path / "*.fif", tmp_path / target, formula=formula) as fit:
        expected = xfme.from_mne(epochs).fme.fit(formula=formula)
        assert_same_fit(fit.isel(session=1), expected, 1e-5)


def test_brainvisions_bad_intervals_keep_their_channel(tmp_path):
    path = labs.save(labs.raw(), tmp_path / "a.vhdr")
    with path.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk1=Bad Interval,Userdefined,251,100,2\nMk2=Bad Interval,,1251,10,0\n")
    lost = xfme.open_recording(path, segment=2).isnull().any("time").values
    assert [np.flatnonzero(row).tolist() for row in lost] == [[6], [1, 6]]
    rest = xfme.from_mne(mne.io.read_raw(path, verbose="error").crop(1).pick(["C3"]))
    assert rest.isnull().sum() == 10


def test_sessions_whose_trials_start_apart_share_no_windows(tmp_path):
    for name, start in (("a", -0.5), ("b", -0.2)):
        raw = labs.raw(marks=[(second, 0, "go") for second in range(1, 18, 2)])
        xfme.open_recording(raw, epoch=(start, start + 1)).to_netcdf(tmp_path / f"{name}.nc")
    with xfme.open_recording(tmp_path / "?.nc") as x:
        assert (x.time[0], x.fme.fit().fs) == (0, 100)
    with pytest.raises(xfme.XfmeError, match=r"'b' start at -0\.2"):
        run(tmp_path / "?.nc", tmp_path / "fit.zarr", window=0.3)


def test_a_join_outlives_its_annotations():
    joined = mne.concatenate_raws([labs.raw(7), labs.raw(13)], verbose="error")
    for raw in (joined.copy().resample(64, verbose="error"), joined.set_annotations(None)):
        x = xfme.open_recording(raw, segment=3)
        assert x.start.values.tolist() == [0, 3, 7, 10, 13, 16]
        assert x.recording_part.values.tolist() == [0, 0, 1, 1, 1, 1]


def test_brainvisions_first_marker_may_be_a_break(tmp_path):
    path = labs.save(labs.raw(), tmp_path / "a.vhdr")
    with path.with_suffix(".vmrk").open("a") as markers:
        markers.write("Mk1=New Segment,,701,1,0\n")
    assert xfme.open_recording(path, segment=6).start.values.tolist() == [0, 7, 13]
    cropped = mne.io.read_raw(path, verbose="error").crop(2)
    assert xfme.open_recording(cropped, segment=6).start.values.tolist() == [5, 11]


def test_unloaded_epochs_of_several_rates_are_read_as_if_whole(tmp_path):
    path = labs.mixed_edf(tmp_path / "a.edf", 20)
    epochs = mne.make_fixed_length_epochs(
        mne.io.read_raw(path, verbose="error"), 2, verbose="error"
    )
    x, whole = xfme.from_mne(epochs), xfme.open_recording(path, segment=2)
    np.testing.assert_array_equal(x, whole)
    assert (x.channel_units[2], x.channel_rate[1]) == ("%", 40)
    remarks = x.fme.fit(pairs=[("Cz", "slow")]).fme.summary().checks
    assert "Nyquist frequency of 20 Hz" in remarks.item()


def test_events_that_are_nearly_those_asked_for_are_named():
    names = ["cue/go", "cue/Go", "11.0"] * 3
    raw = labs.raw(marks=[(1 + second, 0, name) for second, name in enumerate(names)])
    for source, epoch in ((raw, (0, 1)), (xfme.open_recording(raw, epoch=(0, 1)), None)):
        with pytest.warns(UserWarning, match="'cue/Go' differ from those asked for"):
            x = xfme.open_recording(source, epoch=epoch, events=["go", 11])
        assert x.condition.values.tolist() == ["cue/go", "11.0"] * 3
