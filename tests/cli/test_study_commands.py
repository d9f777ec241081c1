"""`xfme pool` and `xfme test`."""

import csv
import subprocess
import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xfme

LABELS = ["=1+1", "007", "1-2", "-x", "@a", "MAR1", "true", " =A1", "Cz", "Üb"]


@pytest.fixture(scope="module")
def fit():
    batch = {"session": 14, "channel": 2}
    x = xfme.simulate(n_replicates=8, n_samples=64, batch=batch, random_variance=0).signal
    x = x.assign_coords(
        subject=("session", np.arange(14) // 2), task=("session", ["rest", "sums"] * 7)
    )
    return x.where((x.task == "rest") | (x.channel == 1), 3 * x).fme.fit()


@pytest.fixture
def stored(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.to_netcdf("fit.nc")
    return "fit.nc"


@pytest.mark.parametrize("target", ["study.zarr", "memory://studies/study.zarr"])
def test_from_sessions_to_a_table(fit, stored, command, target):
    code, output, _ = command("pool", stored, target, "--formula=task", "--groups=subject")
    assert code == 0
    assert "14 sessions of 7 subjects" in output
    expected = fit.fme.pool("session", formula="task", groups="subject")
    with xfme.open_fit(target) as study:
        xr.testing.assert_allclose(study, expected)
    code, output, _ = command("test", target, "task", "--adjust=resample", "--output=task.csv")
    assert "in 1 of 2 units, adjusted by resampling" in output
    p_value = expected.fme.test("task", adjust="resample").p_value
    np.testing.assert_allclose(pd.read_csv("task.csv").p_value, p_value)
    assert "not adjusted" in command("test", target, "task")[1]
    assert "exists already" in command("pool", stored, target)[2]
    fs, path = fsspec.url_to_fs(target)
    fs.rm(path, recursive=True)


def test_nothing_is_overwritten_or_left_behind(stored, command, tmp_path):
    (tmp_path / "signal.csv").write_text("time,Cz\n0,1\n")
    assert command("pool", stored, "study.nc", "--formula=task")[0] == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for arguments, words in [
        (["pool", stored, stored], "the fit itself"),
        (["pool", stored, "new.zarr", "--dim=subject"], "'session', 'channel'"),
        (["pool", stored, "new.zarr", "--formula=age"], "age"),
        (["test", "study.nc"], "needs a term"),
        (["test", "study.nc", "age"], "'task'"),
        (["test", "study.nc", "task", "--baseline=-1,0"], "window="),
        (["test", "study.nc", "task", "--output=signal.csv"], "no table of xfme"),
        (["test", "study.nc", "task", "--output=study.nc"], "no table of xfme"),
    ]:
        code, _, errors = command(*arguments)
        assert code == 1
        assert words in errors
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_labels_stay_text_in_a_spreadsheet(command, tmp_path):
    batch = {"channel": len(LABELS)}
    x = xfme.simulate(n_replicates=8, n_samples=128, fs=64.0, batch=batch).signal
    x.assign_coords(channel=LABELS).fme.fit(window=0.5).to_netcdf(tmp_path / "fit.nc")
    for _ in range(2):  # its own table may be replaced
        arguments = "--baseline", 0, 0.5, "--output", tmp_path / "new" / "t.csv"
        assert command("test", tmp_path / "fit.nc", *arguments)[::2] == (0, "")
    with (tmp_path / "new" / "t.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["channel"] for row in rows] == [f"'{label}" for label in LABELS[:-2]] + LABELS[-2:]
    assert all(0 <= float(row["p_value"]) <= 1 for row in rows)


def test_a_study_without_any_term_is_pooled(stored, command):
    code, output, _ = command("pool", stored, "study.nc", "--groups=subject")
    assert code == 0
    assert "Terms: none" in output


def test_pooling_warns_of_subjects_who_repeat(stored, command):
    assert "warning: subjects repeat" in command("pool", stored, "study.nc")[2]


def test_a_term_that_barely_varies_within_subjects_gets_a_remark(fit):
    def checks(formula, **coords):
        labelled = fit.assign_coords({name: ("session", own) for name, own in coords.items()})
        study = labelled.fme.pool("session", formula=formula, groups="subject")
        return study.fme.summary()["checks"].iloc[0]

    group, age = np.where(fit.subject < 3, "patient", "control"), 20.0 + 5 * fit.subject.values
    assert "estimated from that alone" not in checks("task * group + age", group=group, age=age)
    assert "age hardly varies" in checks("age", age=age + np.arange(14) % 2 / 365)
    group[0] = "control"
    assert "group varies within only 1 of 7 subjects" in checks("task + group", group=group)


def test_a_table_does_not_pass_for_a_workbook(stored, command):
    command("pool", stored, "study.nc", "--formula=task", "--groups=subject")
    assert "name it task.csv" in command("test", "study.nc", "task", "--output=task.xlsx")[2]


def test_a_command_without_a_cluster_does_not_import_one(tmp_path):
    path = str(tmp_path / "fit.zarr")
    xfme.fit_store(xfme.simulate(effect=1).signal, path, formula="condition", progress=False)
    code = "import sys, xfme._cli; sys.exit(xfme._cli.main() or 3 * ('distributed' in sys.modules))"
    subprocess.run([sys.executable, "-c", code, "test", path, "condition"], check=True)
