"""Each answer carries the remarks that touch it, and no others."""

import warnings

import numpy as np
import pytest
import xarray as xr

import xfme

ALPHA = {"alpha": (8, 13)}
BROAD = {"broad": (4, 28)}


def noise(*shape, seed=0, dims=(), **coords):
    values = np.random.default_rng(seed).normal(size=(*shape, 64))
    return xr.DataArray(values, coords, (*dims, "trial", "time"), attrs={"sampling_rate": 64.0})


def maximum(curves):
    return curves.max("frequency")


QUESTIONS = {
    "test": lambda fit, term: fit.fme.test(term, n_resamples=64),
    "band": lambda fit, term: fit.fme.band(term, n_resamples=64),
    "density": lambda fit, term: fit.fme.band_power(ALPHA, term),
    "absolute": lambda fit, term: fit.fme.band_power(ALPHA, term, kind="absolute"),
    "measure": lambda fit, term: fit.fme.measure(maximum, term),
}


def said(result):
    return " | ".join(dict.fromkeys(filter(None, np.ravel(result.remark.values))))


@pytest.fixture(scope="module")
def in_halves():
    x = noise(48, half=("trial", np.repeat(["a", "b"], 24)), side=("trial", ["l", "r"] * 24))
    return x.fme.fit(formula="half + side")


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_condition_that_coincides_with_time_is_named_where_it_is_asked_about(in_halves, question):
    with pytest.warns(UserWarning, match="condition and time cannot be told apart") as caught:
        result = QUESTIONS[question](in_halves, "half")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert "half has one run of each level" in said(result)
    assert "one run" not in said(QUESTIONS[question](in_halves, "side"))


def test_it_also_touches_the_means_of_its_levels(in_halves):
    assert "one run" in said(in_halves.fme.band_power(ALPHA, at={"half": ["a", "b"]}))
    assert not said(in_halves.fme.band_power(ALPHA, at={"side": ["l", "r"]}))
    assert not said(in_halves.fme.band_power(ALPHA))


def test_a_lazy_answer_has_the_same_remarks_and_does_not_warn(in_halves):
    with warnings.catch_warnings(action="error"):
        lazy = in_halves.expand_dims(channel=2).chunk(channel=1).fme.band_power(ALPHA, "half")
        assert lazy.remark.chunks
        assert said(lazy) == lazy.compute().remark[0].item()
    assert said(lazy) == said(in_halves.fme.band_power(ALPHA, "half"))


def with_artefacts(x, where, gain):
    return x * xr.DataArray(np.where(where, gain, 1), dims=x.dims[:-1])


@pytest.mark.parametrize("question", QUESTIONS)
def test_uneven_outliers_touch_their_own_term_and_unit(question):
    x = noise(2, 160, dims=["channel"], k=("trial", [0, 1] * 80), side=("trial", [0, 0, 1, 1] * 40))
    where = (np.arange(160) % 10 == 1) & np.array([[True], [False]])
    fit = with_artefacts(x, where, 8).fme.fit(formula="k + side")
    first, second = QUESTIONS[question](fit, "k").remark.values
    assert "outlying replicates are uneven along k" in first
    assert not second
    assert not said(QUESTIONS[question](fit, "side"))


def test_outliers_that_are_left_out_touch_no_answer():
    x = with_artefacts(noise(160, k=("trial", [0, 1] * 80)), np.arange(160) % 10 == 1, 8)
    fit = x.fme.fit(formula="k", outliers="exclude")
    assert not said(fit.fme.test("k"))
    assert "16 outlying replicates, left out" in fit.fme.summary()["checks"].item()


def test_a_study_notices_artefacts_that_are_too_faint_to_be_marked():
    x = noise(24, 80, dims=["subject"], k=("trial", [0, 1] * 40))
    where = np.broadcast_to(np.arange(80) % 16 == 1, (24, 80))
    fit = with_artefacts(x, where, 1.4).fme.fit(formula="k")
    assert fit.outlying.sum() < 0.1 * where.sum()
    assert "uneven along k" in said(fit.fme.pool("subject").fme.band_power(BROAD, "k"))


@pytest.mark.parametrize("pooled", [False, True])
def test_what_cannot_be_estimated_has_a_reason(pooled):
    x = noise(8, 3, 24, dims=["subject", "channel"], k=("trial", list("abc") * 8))
    x[:, 0] = np.nan
    x[:, 1, 2::3] = np.nan
    fit = x.fme.fit(formula="k")
    fit = fit.fme.pool("subject") if pooled else fit.isel(subject=0)
    result = fit.fme.band_power(ALPHA, "k[c]")
    assert result.estimate.isnull().values.ravel().tolist() == [True, True, False]
    assert ("cannot be estimated" if pooled else "no valid replicates") in result.remark[0].item()
    assert "cannot be estimated" in result.remark[1].item()
    assert "level 'c' of k" in result.remark[1].item()
    assert "cannot be estimated" not in fit.fme.band_power(ALPHA, "k[b]").remark[1].item()


@pytest.mark.parametrize("options", [{}, {"n_tapers": 3}, {"window": 1.0}])
@pytest.mark.parametrize("pooled", [False, True])
def test_a_line_touches_the_power_that_holds_it(options, pooled):
    rng = np.random.default_rng(1)
    line = np.sin(2 * np.pi * 20 * np.arange(256) / 64 + 7 * rng.random((2, 40, 1)))
    x = xr.DataArray(
        line + 0.1 * rng.normal(size=line.shape),
        {"k": ("trial", [0, 1] * 20)},
        ("subject", "trial", "time"),
    )
    fit = x.fme.fit(fs=64, formula="k", **options)
    fit = fit.fme.pool("subject") if pooled else fit
    text = said(fit.fme.band_power({"line": (18, 22)}, kind="absolute"))
    assert "a line at 20" in text or "a line at 19" in text
    assert ("19%" if "n_tapers" in options else "78%") in text
    assert "line" in said(fit.fme.band())
    assert "line" not in said(fit.sel(frequency=slice(15)).fme.band())
    assert "line" not in said(fit.fme.band_power(ALPHA))
    assert "line" not in said(fit.fme.band("k"))


def test_a_line_in_one_of_many_sessions_does_not_touch_their_mean():
    x = 0.1 * noise(8, 40, dims=["subject"])
    x[0] += np.sin(2 * np.pi * 20 * np.arange(64) / 64)
    fit = x.fme.fit()
    assert "a line at 20" in said(fit.fme.band())
    assert not said(fit.fme.pool("subject").fme.band())


def test_a_sharp_rhythm_is_no_line():
    def peak(frequency):
        return 5 * np.exp(-(((frequency - 20) / 0.7) ** 2))

    x = xfme.simulate(mean=peak, random_variance=0, n_samples=256, batch={"channel": 8}).signal
    assert not said(x.fme.fit().fme.band())


@pytest.mark.parametrize("pooled", [False, True])
def test_unequal_counts_touch_only_a_nonlinear_measure(pooled):
    order = np.argsort(np.random.default_rng(0).random(60))
    x = noise(8, 60, dims=["subject"], rare=("trial", 1 * (order < 6)), even=("trial", order % 2))
    fit = x.fme.fit(formula="rare + even")
    fit = fit.fme.pool("subject") if pooled else fit
    assert "unequal along rare" in said(fit.fme.measure(maximum, "rare"))
    assert "unequal" not in said(fit.fme.measure(maximum, "even"))
    assert "unequal" not in said(fit.fme.measure(lambda curves: curves.mean("frequency"), "rare"))


@pytest.mark.parametrize("options", [{}, {"n_tapers": 3}, {"window": 1.0, "step": 1.0}])
@pytest.mark.parametrize("pooled", [False, True])
def test_absolute_power_has_no_bias_from_the_number_of_trials(options, pooled):
    """White noise has the same power in 4 trials as in 20. Else the 4 would get more."""
    rng = np.random.default_rng(0)
    rare = np.where(np.argsort(rng.random((200, 24))) < 4, "rare", "usual")
    x = xr.DataArray(rng.normal(size=(200, 24, 256)), dims=("subject", "trial", "time"))
    x = x.assign_coords(k=(("subject", "trial"), rare))
    fit = x.fme.fit(fs=64, formula="k", correlation="independent", predict=False, **options)
    fit = fit.fme.pool("subject") if pooled else fit
    during = (None, None) if "window" in options else None
    result = fit.fme.band_power(BROAD, kind="absolute", at={"k": ["rare", "usual"]}, during=during)
    mean = result.estimate.mean("subject") if "subject" in result.dims else result.estimate
    assert mean.values == pytest.approx([np.log(24 / 32)] * 2, abs=0.02)
    assert "unequal" not in said(fit.fme.band_power(BROAD, "k", kind="absolute", during=during))


def test_a_region_does_not_know_its_noise_and_says_so():
    rare = 1 * (np.argsort(np.random.default_rng(0).random(60)) < 6)
    x = noise(8, 2, 60, dims=["subject", "channel"], k=("trial", rare), channel=["a", "b"])
    study = x.fme.fit(formula="k").fme.combine(channel={"both": ["a", "b"]}).fme.pool("subject")
    assert "unequal along k" in said(study.fme.band_power(BROAD, "k", kind="absolute"))


def test_groups_with_unequal_counts_too():
    x = noise(
        12, 40, dims=["subject"], short=("subject", [0, 1] * 6), site=("subject", [0, 0, 1, 1] * 3)
    )
    x[1::2, 10:] = np.nan
    study = x.fme.fit().fme.pool("subject", formula="short + site")
    assert "unequal along short" in said(study.fme.measure(maximum, "short"))
    assert "unequal" not in said(study.fme.measure(maximum, "site"))


def test_clean_units_and_answers_seldom_have_a_remark():
    values = np.random.default_rng(0).standard_normal((100, 400, 512), "float32")
    x = xr.DataArray(values, {"k": ("trial", [0, 1] * 200)}, ("channel", "trial", "time"))
    fit = x.fme.fit(fs=128, formula="k", predict=False)
    assert (fit.outlying.sum("trial") > 0).mean() > 0.05  # chance marks some replicates
    assert (fit.fme.summary()["checks"] != "").mean() <= 0.05
    assert (fit.fme.band_power(ALPHA, "k").remark != "").mean() <= 0.05


def test_a_summary_says_a_shared_remark_once():
    x = noise(5, 24, dims=["channel"], half=("trial", np.repeat([0, 1], 12)))
    x[2, 3] *= 50
    text = repr(x.fme.fit(formula="half").fme.summary())
    assert text.count("one run of each level") == 1
    assert "channel 2: 1 outlying replicate" in text


def test_a_summary_never_says_that_all_is_well_when_units_failed():
    x = noise(3, 12, dims=["channel"])
    x[...] = 1
    assert "every unit: no valid replicates" in repr(x.fme.fit().fme.summary())
