"""From a study to a paper's table, and the figures that go with it."""

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import xfme
from xfme._plots.limits import CurveSpec
from xfme._report.findings import locate
from xfme._results.view import FitView

DECIBELS = 10 / np.log(10)
ALPHA = {"alpha": (8, 13)}


@pytest.fixture(scope="module")
def study():
    sizes = {"n_replicates": 18, "n_samples": 128, "fs": 128.0}
    x = xfme.simulate(**sizes, batch={"subject": 8, "channel": 4}).signal
    x = x.assign_coords(
        subject=np.array([f"00{n}" for n in range(8)], object),
        channel=np.array(["O1", "O2", "F3", "F4"], object),
        group=("subject", np.array(["control", "patient"] * 4, object)),
        k=("replicate", np.array(list("abc") * 6, object)),
    )
    x = x * np.where(x.k == "b", 2, 1)[:, None]
    fit = x.fme.fit(formula="k", n_tapers=3, fmax=40, predict=False)
    return fit.fme.pool("subject", formula="group")


@pytest.fixture
def table(study, tmp_path, command):
    study.to_netcdf(tmp_path / "study.nc")

    def table(*flags):
        code, _, errors = command(
            "table", tmp_path / "study.nc", *flags, "--output", tmp_path / "t.csv"
        )
        return errors if code else pd.read_csv(tmp_path / "t.csv")

    yield table
    plt.close("all")


def test_the_table_is_in_decibels_and_follows_from_each_subjects_values(study, table):
    flags = "--band=alpha=8,13", "--region=back=O1,O2", "--kind=relative"
    (row,) = table("k[c] - k[b]", *flags, "--at=group=patient").itertuples()
    each = table(*flags, "--each").query("group == 'patient'")
    values = each.pivot_table("estimate", "subject", "k")
    peer = scipy.stats.ttest_rel(values["c"], values["b"])
    np.testing.assert_allclose(
        (row.lower, row.upper, row.p_value), (*peer.confidence_interval(), peer.pvalue)
    )
    assert (row.channel, row.n, row.units, values.index[0]) == ("back", 4, "dB", "'001")
    rows = table("k[b]", "--adjust=holm")
    assert rows.band.unique().tolist() == ["delta", "theta", "alpha", "beta", "gamma"]
    expected = study.fme.band_power(ALPHA, "k[b]").estimate.squeeze() * DECIBELS
    np.testing.assert_allclose(rows.query("band == 'alpha'").estimate, expected)


def test_the_columns_are_computed_together(table):
    graphs = []

    def counting(graph, keys, **options):
        graphs.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        table("--band", "alpha=8,13")
    assert len(graphs) == 1


def test_peaks_keep_their_units(study, table):
    rows = table("--peak=alpha=7,14", "--fmin=3", "--fmax=35").query("channel == 'O1'")
    expected = study.sel(channel="O1", frequency=slice(3, 35)).fme.parameterize({"alpha": (7, 14)})
    np.testing.assert_allclose(rows.estimate, expected.estimate * [DECIBELS, 1, 1, DECIBELS, 1])
    assert len(table("--peak=alpha=7,14", "--band=beta=13,30", "--each")) == 8 * 4 * 3 * 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--band=8,13"], "takes a name"),
        (["--band=a=1,4", "--band=a=4,8"], "once"),
        (["--at=group=nurse"], "no level"),
        (["--region=back=O1,O9"], "O9"),
        (["--during=0,1"], "window="),
        (["q", "--each"], "unknown"),
    ],
)
def test_a_wrong_flag_is_refused(table, flags, message):
    assert message in table(*flags)


def test_the_figures_show_the_tables_values(study, table):
    one = study.sel(channel="O1")
    ax = one.fme.plot.subjects(ALPHA, "k")
    expected = one.fme.band_power(ALPHA, at={"k": list("abc")}).estimate.squeeze() * DECIBELS
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), expected)
    assert len(ax.lines) == 8 + 1
    assert len(one.fme.plot.subjects(ALPHA, "k:group").get_xticks()) == 6
    at = {"group": "patient"}
    ax = one.fme.plot.effect("k[c] - k[b]", at=at)
    expected = one.fme.band("k[c] - k[b]", at=at).estimate * DECIBELS
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected)
    assert len(one.fme.plot.conditions("k").collections) == 3
    assert len(one.fme.plot.spectrum(at={"group": ["control", "patient"]}).collections) == 2
    some, peaks = study.sel(frequency=slice(3, 35)), {"alpha": (7, 14)}
    model, data, aperiodic = (
        own.get_ydata() for own in some.isel(channel=0).fme.plot.peaks(peaks).lines
    )
    assert np.std(data - model) < np.std(data - aperiodic)
    assert np.all(np.diff(aperiodic) < 0)
    assert some.fme.plot.parameters(peaks, "group").axs.size >= 5


def test_the_report_compares_every_two_levels(study, tmp_path):
    with pytest.warns(UserWarning, match="will hold HTML"):
        page = study.isel(channel=0).fme.report(tmp_path / "page.pdf").read_text("utf-8")
    assert all(words in page for words in ("k[c] - k[b]", "<td>delta</td>"))


def test_eeg_in_volts_is_drawn_in_microvolts(study):
    one = study.sel(channel="O1").assign_attrs(units="log(V^2/Hz)")
    plain, ax = one.fme.plot(), one.assign_coords(channel_type="eeg").fme.plot()
    assert ax.get_ylabel() == "Power (dB re 1 µV²/Hz)"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), plain.lines[0].get_ydata() + 120)
    ours, theirs = (own.collections[0].get_paths()[0].vertices[:, 1] for own in (ax, plain))
    np.testing.assert_allclose(ours, theirs + 120)
    plt.close("all")


def test_a_rhythm_leads_a_smaller_change_of_the_noise_floor():
    def effect(f):
        return 1.2 * (abs(f - 10) <= 2) - 0.8 * (f > 60)

    x = xfme.simulate(effect=effect, block_length=1, n_replicates=512, n_samples=256).signal
    view = FitView(x.fme.fit(formula="condition", n_tapers=3, predict=False))
    assert locate(view, CurveSpec("condition"), np.array([0]))[0].sign == 1


def test_every_figure_of_levels_or_units_takes_at(study):
    patient = {"group": "patient"}
    expected = study.fme.band("k[c] - k[b]", at=patient).estimate * DECIBELS
    image = study.fme.plot.overview("k[c] - k[b]", at=patient).collections[0]
    np.testing.assert_allclose(image.get_array(), expected, atol=1e-4)
    one = study.sel(channel="O1")
    limits = one.fme.band(at={"k": "a"} | patient).upper * DECIBELS
    outline = one.fme.plot.conditions("k", at=patient).collections[0].get_paths()[0].vertices
    assert outline[:, 1].max() == pytest.approx(limits.max())
    means = one.fme.band_power(ALPHA, at={"k": "b", "group": ["control", "patient"]}).estimate
    drawn = one.fme.plot.subjects(ALPHA, "group", at={"k": "b"}).lines[-1].get_ydata()
    np.testing.assert_allclose(drawn, means.squeeze() * DECIBELS, atol=1e-4)
    with pytest.raises(xfme.XfmeError, match="outside 'k'"):
        one.fme.plot.conditions("k", at={"k": "a"})
    with pytest.raises(xfme.XfmeError, match="name it in the term"):
        one.fme.plot.subjects(ALPHA, "k", at=patient)
    plt.close("all")
