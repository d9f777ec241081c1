"""Bands and tests. benchmarks/calibration.py measures the same at length."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_saves_everywhere
from experiments import experiments, holds, shifted
from scipy import stats
from statsmodels.stats.multitest import multipletests

import xfme


@pytest.mark.parametrize(
    ("correlation", "least", "most"), [("independent", 0.92, 0.08), ("serial", 0.88, 0.1)]
)
def test_bands_cover_and_the_test_keeps_its_level(correlation, least, most):
    truth = experiments(400, correlation=correlation, block_length=2)
    fit = truth.fme.fit(formula="condition", predict=False)
    assert least <= holds(fit.fme.band(), truth.population).all("frequency").mean() <= 0.99
    assert (
        least <= holds(fit.fme.band("condition", resolution=20), 0).all("frequency").mean() <= 0.99
    )
    assert 0.93 < holds(fit.fme.band("condition", simultaneous=False), 0).mean() < 0.97
    assert (
        least <= holds(fit.fme.band_power({"beta": (13, 30)}, term="condition"), 0).mean() <= 0.99
    )
    assert 0.01 < (fit.fme.test("condition").p_value < 0.05).mean() <= most


@pytest.mark.parametrize("effect", [0.6, lambda f: 3.5 * (f == 40)])
def test_power_against_a_shift_and_a_line(effect):
    fit = experiments(40, effect, block_length=2).fme.fit(formula="condition", predict=False)
    assert (fit.fme.test("condition").p_value < 0.05).mean() > 0.8


def test_a_shift_between_few_runs_is_found_as_often_as_by_their_means():
    """The mean has a quarter of the level, and here the trials never say less than the runs."""
    spectra = experiments(100, 1.0, block_length=32).fme.periodogram()
    found = spectra.fme.fit(formula="condition", predict=False).fme.test("condition").p_value < 0.05
    means = spectra.values.reshape(100, 2, 2, -1).mean(axis=-1)
    by_runs = stats.ttest_ind(means[..., 0], means[..., 1], axis=1).pvalue < 0.05 / 4
    assert 0.2 < by_runs.mean() < 0.8
    assert np.mean(found == by_runs) > 0.85


def test_selected_frequencies_alone_are_tested():
    fit = experiments(20, lambda f: 4.0 * (abs(f - 100) < 3), block_length=2).fme.fit(
        formula="condition"
    )
    assert (fit.sel(frequency=slice(80, None)).fme.test("condition").p_value < 1e-4).all()
    assert (fit.sel(frequency=slice(60)).fme.test("condition").p_value < 0.05).mean() < 0.2
    whole, part = fit.fme.band(), fit.sel(frequency=slice(20, 30)).fme.band()
    xr.testing.assert_allclose(part.estimate, whole.estimate.sel(frequency=slice(20, 30)))
    assert (part.upper < whole.upper).all()
    assert fit.sel(frequency=20, term="condition").fme.band("condition").lower.dims == ("run",)


def test_a_joint_test_keeps_its_level_whatever_the_reference():
    x = experiments(200, n_replicates=48).signal.assign_coords(dose=("replicate", list("abc") * 16))
    fit = x.fme.fit(formula="dose", predict=False)
    p_value = fit.fme.test("dose").p_value
    assert (p_value < 0.05).mean() <= 0.08
    other = x[:20].fme.fit(formula="C(dose, contr.treatment('c'))").fme.test("dose").p_value
    np.testing.assert_allclose(other, p_value[:20], atol=0.02)
    assert list(fit.isel(run=0).fme.band("dose").term) == ["dose[b]", "dose[c]"]


def test_conditions_between_groups_are_tested_against_the_groups():
    animal = np.arange(48) // 6
    matrix = 0.6 * np.equal.outer(animal, animal) + 0.4 * np.eye(48)
    x = experiments(200, n_replicates=48, block_length=6, correlation=matrix).signal
    x = x.assign_coords(animal=("replicate", animal))
    options = {"formula": "condition", "correlation": "independent", "predict": False}
    level = x.fme.periodogram().mean("frequency")
    naive = stats.ttest_ind(*(level[:, x.condition == name] for name in "ab"), axis=1)
    assert np.mean(naive.pvalue < 0.05) > 0.2
    assert (
        x.fme.fit(groups="animal", **options).fme.test("condition").p_value < 0.05
    ).mean() <= 0.1


def test_four_groups_keep_the_level():
    x = experiments(0, None, n_replicates=16, random_variance=0, batch={"run": 200, "animal": 4})
    spectra = shifted(x.signal, "run", "animal")
    spectra = spectra.stack(trial=["animal", "replicate"]).reset_index("trial")
    fit = spectra.fme.fit(formula="I(animal % 2)", groups="animal", correlation="independent")
    assert (fit.fme.test(fit.term.item()).p_value < 0.05).mean() <= 0.08
    assert holds(fit.fme.band(fit.term.item()), 0).all("frequency").mean() >= 0.9


def test_a_rare_condition_that_varies_more_keeps_the_level():
    x = experiments(200, random_variance=0).signal
    x = x.assign_coords(rare=x.replicate % 8 == 0)
    spectra = shifted(x, "run", "replicate", spread=0.5 + 0.5 * x.rare)
    fit = spectra.fme.fit(formula="rare", predict=False)
    assert (fit.fme.test("rare").p_value < 0.05).mean() <= 0.08
    level = spectra.mean("frequency").transpose("run", "replicate")
    welch = stats.ttest_ind(level[:, x.rare], level[:, ~x.rare], axis=1, equal_var=False)
    power = fit.fme.band_power({"all": (0, 128)}, term="rare").squeeze()
    ratio = (power.upper - power.lower) / np.ptp(welch.confidence_interval(), axis=0)
    assert float(ratio.median()) == pytest.approx(1, abs=0.02)


def test_what_is_averaged(x):
    fit, raw = x.fme.fit(correlation="independent"), x.fme.periodogram().mean("replicate")
    np.testing.assert_allclose(fit.fme.band().estimate, raw)
    smooth = raw.rolling(frequency=5, center=True, min_periods=1).mean()
    np.testing.assert_allclose(fit.fme.band(resolution=32).estimate, smooth)
    power = fit.fme.band_power({"some": (62.5, 125), "all": (0, 500)})
    np.testing.assert_allclose(
        power.estimate[:, 0], raw.sel(frequency=slice(62.5, 125)).mean("frequency")
    )
    levels = x.fme.periodogram().mean("frequency")
    expected = stats.ttest_1samp(levels, 0, axis=1).confidence_interval()
    np.testing.assert_allclose(power.lower.sel(band="all"), expected.low, rtol=1e-5)


def test_everything_works_lazily_from_a_stored_fit(x, tmp_path, nothing_computed):
    fit = x.fme.fit(formula="condition")

    def results(fit):
        pooled = fit.rename(channel="session").fme.pool("session")
        return [
            fit.fme.band("condition"), fit.fme.test("condition", adjust="holm"), pooled,
            fit.fme.band_power({"a": (8, 40)}), pooled.fme.band(), pooled.fme.correlation(),
        ]  # fmt: skip

    for copy in assert_saves_everywhere(fit, tmp_path):
        with nothing_computed():
            lazy = results(copy.chunk(channel=2, coefficient=20))
        for ours, expected in zip(lazy, results(fit), strict=True):
            assert ours.chunks
            xr.testing.assert_allclose(ours.compute(), expected)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("holm", "holm"), ("fdr", "fdr_bh"), ("bonferroni",) * 2]
)
def test_adjustment_is_statsmodels(ours, theirs):
    x = experiments(
        0, 0.8, n_replicates=40, block_length=1, batch={"channel": 6, "session": 2}
    ).signal
    x[3, 0] = 0
    result = x.fme.fit(formula="condition").fme.test("condition", adjust=ours, across="channel")
    first = result.isel(session=0)
    assert first.p_value[3].isnull()
    first = first.dropna("channel")
    np.testing.assert_allclose(first.p_value, multipletests(first.p_unadjusted, method=theirs)[1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.fme.test("dose"), "'dose' is unknown; use one of 'condition'"),
        (lambda fit: fit.fme.band(level=95), "level"),
        (lambda fit: fit.fme.band(resolution=0), "resolution"),
        (lambda fit: fit.fme.band_power({"slow": (0.1, 0.2)}), "'slow'"),
        (lambda fit: fit.fme.test("condition", adjust="holm", across="replicate"), "'channel'"),
        (lambda fit: fit.fme.pool("session"), "'channel'"),
        (lambda fit: fit.isel(channel=[0]).fme.pool("channel"), "at least 2"),
        (lambda fit: fit[["population"]].fme.band(), "lost"),
        (lambda fit: fit.drop_attrs().fme.band(), "not an xfme fit"),
        (lambda fit: fit.fme.fit(), "a fit already"),
    ],
)
def test_refusals(x, call, message):
    with pytest.raises(xfme.XfmeError, match=message):
        call(x.fme.fit(formula="condition"))


def test_fits_of_different_lengths_concatenate(x):
    joined = xr.concat([x.fme.fit(), x[:, :16].fme.fit()], "session", join="outer")
    assert list(joined.fme.summary().n_left_out) == [0] * 3 + [8] * 3
    assert joined.fme.correlation()[1, 0, 20].isnull().all()
    xr.testing.assert_allclose(joined.fme.band().isel(session=0), x.fme.fit().fme.band())
    assert joined.reindex(channel=[0, 9]).fme.summary().status.iloc[1] == "no_valid_replicates"


def test_a_fit_whose_parts_no_longer_agree_is_refused(x):
    fit = x.fme.fit(formula="condition")
    others = [x.fme.fit(formula="condition", wavelet="db2"), x.fme.fit(formula="replicate")]
    renamed = x.assign_coords(condition=x.condition.str.replace("a", "c"))
    others.append(renamed.fme.fit(formula="condition"))
    changed = [
        xr.concat([fit, other], "session", join="outer", coords="different", compat="equals")
        for other in others
    ]
    changed += [fit.where(fit.frequency < 99, drop=True), fit.isel(parameter=0), fit + 0]
    changed += [fit * 4.34, fit.mean("channel", keep_attrs=True)]
    for broken in changed:
        with pytest.raises(xfme.XfmeError, match="This Dataset"):
            broken.fme.band()
