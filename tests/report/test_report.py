"""The report's words, and the demo."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import xfme
from xfme._report import markup, wording
from xfme._report.findings import Units, find

HOSTILE = ["<script>alert(1)</script>", r"$\frac{$", "_脳"]


def words(path):
    return html.unescape(re.sub(r"<[^>]*>", "", path.read_text(encoding="utf-8")))


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The text of a fit's report. Its figures are built, but not rendered, which takes longest."""
    monkeypatch.setattr(markup, "figure", lambda _, caption: markup.note(caption))
    return lambda fit, **options: words(fit.fme.report(tmp_path / "page.html", **options))


def test_the_report_is_whole_and_keeps_labels_as_text(x, tmp_path, command):
    x[1] = 0
    x = x.assign_coords(channel=HOSTILE, condition=x.condition.where(x.condition == "a", "<i>"))
    fit = x.where(x.condition == "a", 9 * x).fme.fit(formula="condition")
    fit.assign_attrs(note=HOSTILE[0]).to_netcdf(tmp_path / "fit.nc")
    assert command("report", tmp_path / "fit.nc", tmp_path / "page.html")[::2] == (0, "")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<i>" not in page
    assert all(html.escape(label) in page for label in HOSTILE)
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert "no valid replicates" in page
    assert "Chau, J. and von Sachs, R. (2016)" in page
    assert "no HTML file" in command("report", tmp_path / "fit.nc", tmp_path / "fit.nc")[2]
    assert not plt.get_fignums()


def test_the_report_stays_small_for_many_units(tmp_path):
    x = xfme.simulate(n_replicates=8, n_samples=64, batch={"session": 2, "channel": 192}).signal
    assert x.chunk(channel=96).fme.fit().fme.report(tmp_path / "page.html").stat().st_size < 3e6


def test_a_finding_has_its_place_and_its_size(read):
    options = {"n_replicates": 128, "n_samples": 256, "block_length": 1, "random_variance": 0}
    x = xfme.simulate(effect=lambda f: -2.0 * (abs(f - 40) < 1), **options).signal
    x = x.assign_coords(noise=("replicate", np.random.default_rng(0).normal(size=128)))
    text = read(x.fme.fit(formula="condition + noise", taper="boxcar", outliers="exclude"))
    assert "Power is lower in b than in a at 40 Hz: " in text
    lower, upper = map(float, re.search(r"95% band (\S+) to (\S+)\)", text).groups())
    assert lower < -20 / np.log(10) < upper < 0
    assert "noise. No effect was found" in text
    assert "not adjusted for one another" in text
    assert "left out of their unit" in text
    assert "between replicates." not in text.partition("Units and checks")[0]  # no identity matrix


def test_doubts_stand_beside_the_finding(x, read):
    x = x[0].assign_coords(half=("replicate", [0] * 12 + [1] * 12))
    text = read(x.fme.fit(formula="half * condition")).partition("Checks that")[0]
    assert "the effect where half is 0" in text
    assert "condition and time cannot be told apart" in read(x.fme.fit(formula="half"))
    assert "Nothing was tested" in read(x.fme.fit())


def test_a_change_within_trials_is_found_against_the_time_before_zero(read):
    def fall(time, frequency):
        return -2.0 * (time > 1.5) * (abs(frequency - 20) < 3)

    x = xfme.simulate(n_samples=384, fs=128.0, change=fall).signal
    fit = x.assign_coords(time=x.time - 1).fme.fit(window=0.5, fmax=40)
    text = read(fit)
    assert "windows centred at -0.75 to -0.25 s" in text
    span = re.search(r"lower than in the baseline at (\S+) to 1.75 s and 1[68] to 2[24] Hz", text)
    assert 0.2 < float(span[1]) < 0.8
    assert "centred at -0.5 s" in read(fit, baseline=(-0.55, -0.45))


def test_coherence_is_reported_for_a_recording_and_for_a_study(read):
    options = {"n_replicates": 16, "n_samples": 128, "effect": 0, "block_length": 1}
    x = xfme.simulate(coherence=0.5, batch={"subject": 3}, **options).signal
    fit = x.fme.fit(pairs="all", formula="condition")
    one, study = read(fit.isel(subject=0)), read(fit.fme.pool("subject"))
    for text in (one, study):
        assert abs(float(re.search(r"mean over frequency is (0.\d+)", text)[1]) - 0.5) < 0.07
        assert "complex coherencies" in text
    assert "The phase" in one
    assert "meta-analysis" in study
    assert "sign flips" not in study


def test_the_demo(command, tmp_path):
    code, output, errors = command("demo", tmp_path)
    assert (code, errors) == (0, "")
    rows = [line.split()[-2:] for line in output.splitlines() if line.startswith("  ")]
    assert [float(ours) < float(raw) for ours, raw in rows] == [True] * 3
    wrong = {
        name: sum(map(int, re.findall(rf"^- {name} .* (\d+) of \d+$", output, re.MULTILINE)))
        for name in ("xfme", "t-tests on trials")
    }
    assert wrong["xfme"] <= 9 < wrong["t-tests on trials"]  # of 111 channels without an effect
    text = words(tmp_path / "report.html")
    assert re.search(r"lower in task than in rest at [\d. to]+ Hz \(alpha\), in [PO]", text)
    assert re.search(r"higher in patient than in control at [\d. to]+ Hz \(theta\), in F", text)
    assert "sign flips" in text
    assert "Replicates drift" in words(tmp_path / "subject.html")


def test_a_real_study_opens_with_the_fall_of_posterior_alpha(recording, read):
    fit = recording("eeg_arithmetic").fme.fit(
        n_tapers=3, fmax=45, formula="condition", predict=False
    )
    first = read(fit.fme.pool("subject")).partition("Power is")[2].partition("It is")[0]
    assert re.match(r" lower in task than in rest at .* \(alpha\), .* posterior ones", first)


def test_the_words_follow_the_coding_and_the_selection():
    x = xfme.simulate(n_replicates=8, n_samples=64, coherence=0.6, delay=0.004, batch={"s": 8})
    fit = x.signal.fme.fit(pairs="all", correlation="independent").isel(pair=0)
    words = wording.strongest_coherence(Units(fit.sel(part="imag")))[1]
    assert "peaks at -" in words
    assert "volume conduction" not in words
    with pytest.raises(xfme.XfmeError, match="is empty"):
        Units(fit.isel(s=[]))
    fit = fit.assign_coords(group=("s", list("abababab")), age=("s", [1, 2, 4, 3, 7, 5, 9, np.nan]))
    for coding, where in [
        ("treatment('b')", "group is b (for its average, ask with at='average')."),
        ("sum", "model)."),
    ]:
        units = Units(fit.fme.pool("s", formula=f"age * C(group, contr.{coding})"))
        assert wording.verdict(units, find(units, "age", None)).endswith(where)
    assert "(1 s left out)" in wording.about(units)


@pytest.mark.parametrize(
    ("block_length", "expected"),
    [(1, "p < 0.001 (1,024 permutations)."), (8, "since no permutation was as extreme).")],
)
def test_a_small_p_value_names_only_permutations_that_exist(read, block_length, expected):
    x = xfme.simulate(n_replicates=64, n_samples=32, block_length=block_length, effect=6.0).signal
    fit = x.fme.fit(formula="condition")
    text = read(fit)
    assert expected in text
    assert f"{fit.fme.test('condition').p_value.item():.3g}" in text.partition("The test in")[2]
