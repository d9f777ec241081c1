"""BIDS folders, and their tables as people save them."""

import json
import shutil

import labs
import mne
import mne_bids
import numpy as np
import pytest
from checks import assert_same_fit
from labs import run

import xfme

EVENTS = "onset\tduration\ttrial_type\trt\n1\t0\tgö\t0.5\n4.5\tn/a\tstop\tn/a\n7\t0\tgö\t0.25\n"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Four subjects with two tasks, as mne-bids writes them."""
    root = tmp_path_factory.mktemp("study")
    for number in range(8):
        marks = [(1 + 2 * i, 0, name) for i, name in enumerate(["left", "right"] * 4)]
        raw = labs.raw(18 + number, seed=number, marks=marks)
        raw.info["bads"] = ["C4"] * (number == 2)
        places = {"C3": [-0.06, 0.01, 0.09], "C4": [0.06, 0.01, 0.09]}
        marks = {"nasion": [0, 0.1, 0], "lpa": [-0.08, 0, 0], "rpa": [0.08, 0, 0]}
        raw.set_montage(mne.channels.make_dig_montage(places, **marks, coord_frame="head"))
        subject, task = f"0{1 + number // 2}", ("rest", "count")[number % 2]
        path = mne_bids.BIDSPath(subject, task=task, run=1, datatype="eeg", root=root)
        mne_bids.write_raw_bids(
            raw, path, format="BrainVision", allow_preload=True, verbose="error"
        )
    ids = [f"sub-0{number}" for number in (4, 3, 2, 1)]
    people = {"age": [41, 35, 28, 23], "group": ["b", "a"] * 2, "body mass": [70.5, None, 60, 80]}
    labs.table(root / "participants.tsv", participant_id=ids, hand=[None, "R", "L", "R"], **people)
    labs.save(labs.raw(), root / "derivatives/clean/sub-01/eeg/sub-01_task-rest_eeg.vhdr")
    return root


@pytest.fixture
def one(tmp_path):
    """A data set of one recording: its root, and how its files' names begin."""
    labs.save(labs.raw(), tmp_path / "sub-01/ses-a/eeg/sub-01_ses-a_task-go_eeg.vhdr")
    return tmp_path, tmp_path / "sub-01/ses-a/eeg/sub-01_ses-a_task-go"


def beside(stem, ending):
    return stem.with_name(f"{stem.name}_{ending}")


def test_a_folder_is_sessions_with_clean_labels(study, nothing_computed):
    with nothing_computed():
        x = xfme.open_recording(study, segment=2)
    assert dict(x.sizes) == {"session": 8, "channel": 2, "replicate": 12, "time": 200}
    assert x.session[2] == "sub-02_task-count_run-1"
    assert x.subject.values.tolist() == ["01", "01", "02", "02", "03", "03", "04", "04"]
    assert (x.task.values.tolist(), x.run.values.tolist()) == (["count", "rest"] * 4, [1] * 8)
    assert (x.age.values.tolist()[::2], x.hand.values.tolist()[::2]) == (
        [23, 28, 35, 41],
        [*"RLR", ""],
    )
    np.testing.assert_array_equal(x["body mass"][::2], [80, 60, np.nan, 70.5])
    assert np.argwhere(x.bad.values).tolist() == [[3, 1]]
    np.testing.assert_allclose(x.channel_x, [-0.06, 0.06], atol=1e-6)
    pooled = x.fme.fit().fme.pool("session", formula="task * group + age", groups="subject")
    assert "task:group" in pooled.term
    assert x.fme.fit().fme.pool("session", formula="`body mass`").term == "body mass"


def test_epochs_are_those_of_mne_bids(study, tmp_path, command):
    flags = ["--epoch=-0.5,1", "--task=count", "--subject=sub-02,03", "--formula=condition"]
    assert command("fit", study, tmp_path / "fit.zarr", *flags)[::2] == (0, "")
    fit = xfme.open_fit(tmp_path / "fit.zarr")
    assert (fit.subject.values.tolist(), fit.task.values.tolist()) == (["02", "03"], ["count"] * 2)
    path = mne_bids.BIDSPath("03", task="count", run=1, datatype="eeg", root=study)
    raw = mne_bids.read_raw_bids(path, verbose="error")
    epochs = mne.Epochs(raw, tmin=-0.5, tmax=0.99, baseline=None, verbose="error")
    assert_same_fit(fit.isel(session=1), xfme.from_mne(epochs).fme.fit(formula="condition"))
    assert "task= takes 'count', 'rest'" in command("fit", study, tmp_path / "a.nc", "--task=x")[2]
    assert "--segment" in command("fit", study, tmp_path / "a.nc")[2]


def test_recordings_that_are_not_cut_end_in_nan(study):
    x = xfme.open_recording(study / "sub-01")
    assert (x.dims, x.count("time")[:, 0].values.tolist()) == (
        ("session", "channel", "time"),
        [1900, 1800],
    )
    assert x.age.values.tolist() == [23, 23]
    assert x.fme.segment(duration=1).fme.fit().n_replicates[:, 0].values.tolist() == [19, 18]


def test_the_tables_mark_channels_spans_and_breaks(one):
    root, stem = one
    status = {"type": ["eeg", "TRIG"], "units": "uV", "status": ["Bad", None]}
    labs.table(root / "task-go_channels.tsv", name=["c3", "C4"], **status)  # inherited
    marks = {"trial_type": ["BAD_jump", "BAD_pop", "boundary"], "channel": [None, "C4", None]}
    events = labs.table(beside(stem, "events.tsv"), onset=[0.5, 4, 9], duration=[1, 1, 0], **marks)
    for source in (root, beside(stem, "eeg.vhdr")):
        x = xfme.open_recording(source, segment=2).squeeze()
        assert (x.bad.values.tolist(), x.channel_type[1], x.ses) == ([True, False], "stim", "a")
        assert x.start[3:5].values.tolist() == [6, 9]
        assert [np.flatnonzero(row).tolist() for row in x.isnull().any("time")] == [[0], [0, 2]]
    run(root, root / "derivatives/fit.zarr", segment=2)
    events.write_text(events.read_text().replace("0.5", "0.7"))
    with pytest.raises(xfme.XfmeError, match="'source'"):
        run(root, root / "derivatives/fit.zarr", segment=2)


def test_epochs_stored_end_to_end_are_not_crossed(one):
    root, stem = one
    beside(stem, "eeg.json").write_text(json.dumps({"RecordingType": "epoched", "EpochLength": 5}))
    assert xfme.open_recording(root, segment=3).start.values.tolist() == [0, 5, 10, 15]


@pytest.mark.parametrize(
    "content",
    [
        EVENTS.encode("utf-8-sig"),
        EVENTS.replace(".", ",").encode("utf-16"),
        (EVENTS.replace("\n", "\r\n") + "\t\t\t\r\n").encode(),
        EVENTS.replace("\t", " \t").replace("n/a", "N/A").replace("onset", "Onset").encode(),
        EVENTS.replace("stop", '"stop"').replace("\n", "\t\n").replace("ö", "o\u0308").encode(),
    ],
)
def test_a_table_is_read_however_it_was_saved(one, content):
    root, stem = one
    beside(stem, "events.tsv").write_bytes(content)
    x = xfme.open_recording(root, epoch=(0, 1))
    assert x.condition.values.tolist() == ["gö", "stop", "gö"]
    np.testing.assert_array_equal([x.replicate_onset, x.rt], [[1, 4.5, 7], [0.5, np.nan, 0.25]])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("events.tsv", EVENTS.encode("cp1252"), "line 2: this is not UTF-8"),
        ("events.tsv", EVENTS.replace("4.5", "4,500").encode(), "line 3: onset is '4,500'"),
        ("events.tsv", EVENTS.replace("4.5", "1e999").encode(), "line 3: onset is '1e999'"),
        ("events.tsv", EVENTS.replace("\t", ";").encode(), "tab-separated"),
        ("events.tsv", EVENTS.replace("\tstop", "").encode(), "line 3: the cells"),
        ("channels.tsv", b"name\tstatus\nC3\tnoisy\n", "line 2: status is 'noisy'"),
        ("channels.tsv", b"name\tstatus\nCz\tbad\n", "line 2: 'Cz'"),
        ("participants.tsv", b"participant_id\tage\nsub-01\t3\nsub-01\t4\n", "line 3.*repeated"),
    ],
)
def test_an_ambiguous_table_is_refused_by_its_line(one, name, content, message):
    root, _ = one
    (root / name).write_bytes(content)
    with pytest.raises(xfme.XfmeError, match=message):
        xfme.open_recording(root, segment=2)


@pytest.mark.parametrize(
    ("row", "message"), [("sub-01\t89+", "'89\\+' is not a plain number"), ("1\t30", "lacks.*'01'")]
)
def test_doubtful_participants_are_named(one, row, message):
    root, _ = one
    (root / "participants.tsv").write_text(f"participant_id\tage\n{row}\n")
    with pytest.warns(UserWarning, match=message):
        xfme.open_recording(root, segment=2)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--window=0.5", "--step=0.25"], {"window": 0.5, "step": 0.25}),
        (["--pairs=C3:C4", "--bandwidth=4"], {"pairs": [("C3", "C4")], "bandwidth": 4}),
    ],
)
def test_the_command_fits_surfaces_and_coherency(study, flags, options, tmp_path, command):
    chosen = ["--epoch=-0.5,1", "--task=rest", "--subject=01,02", "--memory=30kB"]
    assert command("fit", study, tmp_path / "fit.zarr", *chosen, *flags)[::2] == (0, "")
    x = xfme.open_recording(study, epoch=(-0.5, 1), task="rest", subject=["01", "02"]).load()
    assert_same_fit(xfme.open_fit(tmp_path / "fit.zarr"), x.fme.fit(**options))
    assert command("info", tmp_path / "fit.zarr")[0] == 0


def test_copies_of_tables_and_of_folders_are_not_read(one):
    root, stem = one
    labs.table(beside(stem, "events.tsv"), onset=[1, 3], duration=0, trial_type="new")
    copy = stem.with_name(f"Copy of {stem.name}_events.tsv")
    labs.table(copy, onset=[1, 3], duration=0, trial_type="old")
    labs.table(root / "old_participants.tsv", participant_id=["sub-01"], age=[99])
    shutil.copytree(root / "sub-01", root / "sub-01 copy")
    labs.save(labs.raw(), beside(stem, "2_eeg.edf"))
    with pytest.warns(UserWarning, match="BIDS") as heard:
        x = xfme.open_recording(root, epoch=(0, 1))
    assert (x.sizes["session"], x.condition[0], "age" in x.coords) == (1, "new", False)
    said = " ".join(str(warning.message) for warning in heard)
    assert all(name in said for name in ("sub-01 copy/", "2_eeg.edf", "old_participants.tsv"))


def test_null_is_a_label_among_words_and_missing_among_numbers(one):
    root, stem = one
    columns = {"trial_type": ["go", "null"], "rt": [0.5, "NA"]}
    labs.table(beside(stem, "events.tsv"), onset=[1, 3], duration=[0, "NA"], **columns)
    with pytest.warns(UserWarning, match="'null' is kept as a label of 'trial_type'"):
        x = xfme.open_recording(root, epoch=(0, 1))
    assert x.condition.values.tolist() == ["go", "null"]
    np.testing.assert_array_equal(x.rt, [0.5, np.nan])


def test_marks_as_eeglab_and_mne_bids_export_them(tmp_path):
    raw = labs.raw(marks=[(1, 0.5, "BAD_pop", "C4")])
    labs.save(raw, tmp_path / "sub-01/eeg/sub-01_task-go_eeg.edf")
    marks = {"trial_type": ["BAD_pop", None, "BAD_end"], "value": ["pop", "boundary", "end"]}
    labs.table(tmp_path / "task-go_events.tsv", onset=[1, 7, 17], duration=[0.5, 0, 1e30], **marks)
    x = xfme.open_recording(tmp_path, segment=3).squeeze()
    assert x.start.values.tolist() == [0, 3, 7, 10, 13, 16]
    assert [np.flatnonzero(row).tolist() for row in x.isnull().any("time")] == [[5], [0, 5]]


def test_numbers_in_one_session_match_their_text_in_another(tmp_path):
    for subject, levels in (("01", [1, 2]), ("02", [1, "catch", "none"])):
        stem = tmp_path / f"sub-{subject}/eeg/sub-{subject}_task-go"
        labs.save(labs.raw(), beside(stem, "eeg.vhdr"))
        labs.table(beside(stem, "events.tsv"), onset=range(len(levels)), duration=0, level=levels)
    x = xfme.open_recording(tmp_path, epoch=(0, 1))
    assert x.level[:, 0].values.tolist() == ["1", "1"]
