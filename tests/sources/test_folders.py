"""A lab's folder as it is: names in paths, a table of participants, channels and references."""

import labs
import mne
import numpy as np
import pandas as pd
import pytest

import xfme

PEOPLE = pd.DataFrame({"Subject": [1, 2, 3, 4], "group": list("abab"), "age": [20.5, 31, 42, 53]})
NAMES, TYPES = ("C3", "C4", "Cz", "M1", "ECG"), ["eeg"] * 4 + ["ecg"]


@pytest.fixture
def folder(tmp_path):
    for subject in range(1, 5):
        for task in ("rest", "count"):
            recording = labs.raw(seed=subject + len(task) * 9)
            labs.save(recording, tmp_path / f"lab/P{subject:03}_{task}.edf")
    return tmp_path


def opened(folder, table):
    return xfme.open_recording(folder / "lab/P{subject}_{task}.edf", segment=2, table=table)


@pytest.mark.parametrize("form", ["frame", "csv", "semicolons", "tsv", "xlsx"])
def test_names_in_a_path_join_a_table(folder, form):
    table = folder / f"people.{form.replace('semicolons', 'csv')}"
    if form == "xlsx":
        PEOPLE.to_excel(table, index=False)
    elif form == "tsv":
        ids = PEOPLE.Subject.map("sub-{:02}".format)
        PEOPLE.drop(columns="Subject").assign(participant_id=ids).to_csv(
            table, sep="\t", index=False
        )
    elif form != "frame":
        style = {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"} if form != "csv" else {}
        PEOPLE[::-1].to_csv(table, index=False, **style)
    x = opened(folder, PEOPLE if form == "frame" else table)
    assert x.subject.values[:3].tolist() == ["001", "001", "002"]
    assert x.task.values[:2].tolist() == ["count", "rest"]
    assert (x.age.values[::2].tolist(), "".join(x.group.values)) == (
        PEOPLE.age.tolist(),
        "aabbaabb",
    )


def test_what_does_not_match_is_named(folder):
    with pytest.warns(UserWarning, match="no row for '004'"):
        assert np.isnan(opened(folder, PEOPLE[:3]).age[-1])
    with pytest.warns(UserWarning, match="rows for '9' have no recording"):
        opened(folder, pd.concat([PEOPLE, PEOPLE[:1].assign(Subject=9)]))
    for table, message in (
        (pd.concat([PEOPLE, PEOPLE[1:2]]), "several rows for '2'"),
        (PEOPLE.drop(columns="Subject"), "one of .*'subject'"),
        (PEOPLE.assign(Subject=list("wxyz")), "No row of the table matches"),
        (folder / "gone.csv", "Cannot read the table"),
    ):
        with pytest.raises(xfme.XfmeError, match=message):
            opened(folder, table)


def test_from_a_folder_and_a_workbook_to_a_table(folder, command, monkeypatch):
    monkeypatch.chdir(folder)
    PEOPLE.to_excel("people.xlsx", index=False)
    for line in (
        "fit lab/P{subject}_{task}.edf fit.zarr --segment 2 --channels C3 --reference C4",
        "pool fit.zarr study.zarr --table people.xlsx --formula task+group --groups subject",
        "table study.zarr task --band alpha=8,13 --output table.csv",
    ):
        assert command(*line.split())[0] == 0
    assert pd.read_csv("table.csv")[["channel", "n"]].to_numpy().tolist() == [["C3", 4]]
    other = "fit lab/P{subject}_{task}.edf fit.zarr --segment 2 --channels C3 --update"
    assert "'reference'" in command(*other.split())[2]


@pytest.mark.parametrize("reference", ["average", ["M1", "Cz"]])
@pytest.mark.parametrize("form", ["file", "epochs"])
def test_a_reference_is_mnes(reference, form, tmp_path):
    raw = labs.raw(names=NAMES, types=TYPES)
    raw.info["bads"] = ["C4"]
    raw = mne.io.read_raw(labs.save(raw, tmp_path / "a_raw.fif"), preload=True, verbose="error")
    options = {"channels": ["C3", "ecg"], "reference": reference}
    if form == "file":
        x = xfme.open_recording(tmp_path / "a_raw.fif", segment=2, memory="64KiB", **options)
    else:
        x = xfme.open_recording(mne.make_fixed_length_epochs(raw, 2, verbose="error"), **options)
    expected = raw.set_eeg_reference(reference, verbose="error").get_data(["C3", "ECG"])
    values = x.transpose("channel", ...).values.reshape(2, -1)
    np.testing.assert_allclose(values, expected, atol=1e-12)


def test_a_bad_span_in_the_reference_spoils_what_uses_it():
    raw = labs.raw(names=NAMES, types=TYPES)
    raw.set_annotations(mne.Annotations([2.5], [1], ["BAD"], ch_names=[["M1"]]))
    x = xfme.open_recording(raw, segment=2, reference="M1", channels="C3,ECG")
    assert x.isnull().any("time").sum("replicate").values.tolist() == [1, 0]
    for wrong in ({"channels": "C9"}, {"reference": "C9"}):
        with pytest.raises(xfme.XfmeError, match="'C9'"):
            xfme.open_recording(raw, segment=2, **wrong)


def test_segments_within_events_and_a_file_without_any(tmp_path):
    raw = labs.raw()
    labs.save(raw, tmp_path / "plain_raw.fif")
    raw.set_annotations(mne.Annotations([1, 6.5, 14], [5, 4, 6], ["open", "closed", "open"]))
    labs.save(raw, tmp_path / "blocks_raw.fif")
    with pytest.warns(UserWarning, match="'plain_raw': left out"):
        x = xfme.open_recording(tmp_path / "*.fif", segment=2, events=["open", "closed"]).squeeze()
    assert x.start.values.tolist() == [1, 3, 6.5, 8.5, 14, 16, 18]
    assert x.condition.values.tolist() == ["open"] * 2 + ["closed"] * 2 + ["open"] * 3
    np.testing.assert_allclose(x[:, 2], raw.get_data(tmin=6.5, tmax=8.5), rtol=1e-6)
    with pytest.raises(xfme.XfmeError, match="lasts for a segment"):
        xfme.open_recording(raw, segment=8, events="open")


def test_a_datatype_is_chosen_and_eeg_may_be_a_calibration(tmp_path):
    for kind, name in (("eeg", "acq-calibration_eeg"), ("eeg", "eeg"), ("ieeg", "ieeg")):
        labs.save(labs.raw(), tmp_path / f"sub-1/{kind}/sub-1_task-a_{name}.edf")
    assert xfme.open_recording(tmp_path, segment=2, datatype="eeg").sizes["session"] == 2
    with pytest.raises(xfme.XfmeError, match="takes 'eeg', 'ieeg'"):
        xfme.open_recording(tmp_path, segment=2, datatype="meg")


def test_no_cell_of_a_table_becomes_a_formula(x, tmp_path, command):
    labels = np.array(["a\r=1+1", "b;=2+2;", "c"], object)
    labs.run(x.assign_coords(channel=labels), tmp_path / "f.zarr", formula="condition")
    command("test", tmp_path / "f.zarr", "condition", "--output", tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().count("'=") == 2
