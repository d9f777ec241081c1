"""Items that the subjects share, against dense algebra and the classical analysis of variance."""

import numpy as np
import pytest
import scipy
import statsmodels.api as sm
import xarray as xr
from checks import assert_saves_everywhere
from labs import run
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import xfme
from xfme import XfmeError
from xfme._design.covariates import replicate_table

N = 16  # points of a curve
WHOLE = {"whole": (0, N)}
OPTIONS = {"curve": "place", "formula": "c", "items": "word", "correlation": "independent"}


def trials(n_subjects=10, n_items=16, is_nested=True, spread=0.6, missing=0.0, batch=(), seed=0):
    """Curves in which each item has a level of its own in each condition, in shuffled order."""
    rng = np.random.default_rng(seed)
    word = rng.permuted(np.tile(np.arange(n_items), (n_subjects, 1)), axis=1)
    c = (word + (not is_nested) * np.arange(n_subjects)[:, None]) % 2
    values = rng.normal(size=(*batch, n_subjects, n_items, N))
    values += spread * rng.normal(size=(*batch, 2, n_items, 1))[..., c, word, :]
    values += 0.2 * rng.normal(size=(*batch, n_subjects, 1, 1)) * c[..., None]
    values[..., rng.random(word.shape) < missing, :] = np.nan
    dims = "subject", "trial"
    coords = {"word": (dims, word), "c": (dims, c), "place": np.arange(float(N))}
    coords["patient"] = "subject", 1.0 * (np.arange(n_subjects) < 4)
    return xr.DataArray(values, coords, ("channel",) * len(batch) + (*dims, "place"))


def pooled(x, formula=None, groups=None, fixed="c", **options):
    fit = x.fme.fit(**OPTIONS | {"formula": fixed} | options)
    return fit.fme.pool("subject", formula=formula, groups=groups)


def error(study, term="c", **options):
    return study.fme.band_power(WHOLE, term, **options).standard_error.values[..., 0]


def by_item(x):
    """The curves' means as (subject, item)."""
    return np.take_along_axis(x.mean("place").values, np.argsort(x.word.values), axis=1)


def test_a_balanced_study_gets_the_quasi_f_of_the_analysis_of_variance():
    x = trials()
    y = by_item(x).reshape(10, 8, 2)
    slopes = np.diff(y.mean(axis=1))
    within = y - y.mean(axis=1, keepdims=True)
    subjects = slopes.var(ddof=1) / 10
    items = np.sum(within.mean(axis=0) ** 2) / 14 * 2 / 8
    cells = np.sum((within - within.mean(axis=0)) ** 2) / (14 * 9) * 2 / 80
    total = subjects + items - cells
    found = pooled(x).fme.band_power(WHOLE, "c").squeeze()
    assert items > 3 * cells
    np.testing.assert_allclose(found.standard_error**2, total)
    np.testing.assert_allclose(found.df, total**2 / (subjects**2 / 9 + (items**2 - cells**2) / 14))
    assert found.n == 10


@pytest.mark.parametrize("is_nested", [True, False])
@pytest.mark.parametrize("term", [None, "c", "patient", "c:patient"])
def test_the_variance_is_that_of_dense_algebra(is_nested, term):
    x = trials(is_nested=is_nested, missing=0.2)
    x += (
        np.random.default_rng(1).normal(size=16)[x.word.values, None]
        * x.patient.values[:, None, None]
    )
    y = x.mean("place").values
    is_used = np.isfinite(y)
    center = np.mean([c[used].mean() for c, used in zip(x.c.values, is_used, strict=True)])
    own = np.zeros(10)
    parts = np.zeros((10, 16))
    for subject, used in enumerate(is_used):
        design = sm.add_constant(x.c.values[subject, used] - center)
        solve = np.linalg.pinv(design)
        weights = solve[int(term in ("c", "c:patient"))]
        own[subject] = weights @ y[subject, used]
        residual = sm.OLS(y[subject, used], design).fit().resid
        corrected = residual / np.sqrt(1 - np.diag(design @ solve))
        parts[subject, x.word.values[subject, used]] = weights * corrected
    between = sm.add_constant(x.patient.values - 0.4)
    column = int(term in ("patient", "c:patient"))
    first, *each = (sm.OLS(values, between).fit(cov_type="HC2") for values in (own, *parts.T))
    added = sum(one.params[column] ** 2 - one.bse[column] ** 2 for one in each)
    expected = first.bse[column] ** 2 + max(added, 0)
    np.testing.assert_allclose(error(pooled(x, "patient"), term) ** 2, expected)


@pytest.mark.parametrize("is_nested", [True, False])
def test_a_large_study_gets_the_two_way_variance_of_statsmodels(is_nested):
    x = trials(60, 30, is_nested, spread=1.0)
    model = sm.OLS(x.mean("place").values.ravel(), sm.add_constant(x.c.values.ravel())).fit()
    both, *_ = cov_cluster_2groups(model, np.arange(60).repeat(30), x.word.values.ravel())
    np.testing.assert_allclose(error(pooled(x)), np.sqrt(both[1, 1]), rtol=0.05)


def test_items_change_no_estimate_and_nothing_of_one_recording():
    x = trials()
    plain = x.fme.fit(**OPTIONS | {"items": None})
    fit = x.fme.fit(**OPTIONS)
    assert set(fit) - set(plain) == {"item_contribution", "item_covariance"}
    xr.testing.assert_equal(fit.fme.band("c"), plain.fme.band("c"))
    ours, theirs = (one.fme.pool("subject").fme.band("c") for one in (fit, plain))
    xr.testing.assert_equal(ours.estimate, theirs.estimate)


def test_one_recording_says_that_it_does_not_allow_for_items_that_repeat():
    x = trials(2)
    x = x.assign_coords(word=x.word // xr.DataArray([1, 4], dims="subject"))
    with pytest.warns(UserWarning, match="these items alone"):
        found = x.fme.fit(**OPTIONS).fme.band_power(WHOLE, "c")
    assert (found.remark != "").values.tolist() == [False, True]
    grouped = x.fme.fit(**OPTIONS, groups="word").fme.band("c")
    assert not any("these items" in remark for remark in grouped.remark.values)


def test_items_count_after_a_concatenation_has_dropped_their_name():
    x = trials()
    parts = x[:5].fme.fit(**OPTIONS), x[5:].rename(word="w").fme.fit(**OPTIONS | {"items": "w"})
    parts = [part.drop_vars(["word", "w"], errors="ignore") for part in parts]
    whole = xr.concat(
        parts, "subject", "all", "different", "equals", combine_attrs="drop_conflicts"
    )
    np.testing.assert_allclose(error(whole.fme.pool("subject")), error(pooled(x)))


def test_an_input_s_attribute_is_not_taken_for_the_option():
    x = trials(3).assign_attrs(items="faces")
    assert "items" not in pooled(x, items=None).attrs


def test_every_question_keeps_its_level_where_ignoring_the_items_does_not():
    x = trials(8, 20, batch=(30,))
    few = {"n_resamples": 128}
    counts = []
    for items in ("word", None):
        study = pooled(x, items=items, predict=False)
        band = study.fme.band("c", **few)
        apart = study.rename(channel="run").expand_dims("channel")
        found = [
            study.fme.test("c", **few).p_value < 0.05,
            ((band.lower > 0) | (band.upper < 0)).any("place"),
            (apart.fme.clusters("c", **few).p_value < 0.05).any("cluster"),
            study.fme.band_power(WHOLE, "c", kind="absolute").p_value < 0.05,
        ]
        counts.append([int(marks.sum()) for marks in found])
    assert max(counts[0]) <= scipy.stats.binom.ppf(0.995, 30, 0.05) < min(counts[1])


def test_an_effect_is_found_in_its_channel_alone():
    x = trials(batch=(3,))
    x[1] += 2.5 * x.c
    study = pooled(x)
    assert (study.fme.test("c", adjust="resample").p_value < 0.05).values.tolist() == [0, 1, 0]
    power = study.fme.band_power(WHOLE, "c", adjust="resample")
    assert (power.p_value < 0.05).values.ravel().tolist() == [0, 1, 0]
    band = study.fme.band("c", across="channel")
    assert (band.lower > 0).any("place").values.tolist() == [0, 1, 0]


@pytest.mark.parametrize("term", ["c", "c:patient"])
def test_a_linear_measure_is_a_band_s_mean(term):
    study = pooled(trials(missing=0.1), "patient")
    found = study.fme.measure(lambda curves: curves.mean("place"), term)
    expected = study.fme.band_power(WHOLE, term).squeeze()
    for name in ("estimate", "standard_error", "df"):
        np.testing.assert_allclose(found[name], expected[name])


def test_items_that_move_a_peak_widen_its_interval():
    rng = np.random.default_rng(0)
    x = xfme.simulate(n_replicates=12, n_samples=128, fs=64.0, batch={"subject": 6}).signal
    frequency = np.fft.rfftfreq(128, 1 / 64)
    gain = 1 + np.exp(rng.normal(2, 1, (12, 1))) * np.exp(-((frequency - 10) ** 2) / 2)
    x = x.copy(data=np.fft.irfft(gain * np.fft.rfft(rng.normal(size=x.shape))))
    ours, theirs = (
        x.fme.fit(items=items, n_tapers=3).fme.pool("subject").fme.parameterize({"alpha": (7, 13)})
        for items in ("replicate", None)
    )
    assert (ours.standard_error / theirs.standard_error).sel(measure="alpha_height") > 2


def test_a_course_allows_for_items_where_the_sessions_cover_other_ranges():
    """Items come in one order, so their accidents make a course that all subjects share."""
    x = trials(8, 24, spread=1.0)
    widths = []
    for shift, items in ((0, "word"), (1e-4, "word"), (1e-4, None)):
        minute = x.word + shift * xr.DataArray(np.arange(8), dims="subject")
        study = pooled(x.assign_coords(minute=minute), items=items, fixed="cr(minute, df=3)")
        found = study.fme.course("minute", WHOLE, at={"minute": [2, 20]})
        widths.append((found.upper - found.lower).values)
    np.testing.assert_allclose(widths[1], widths[0], rtol=0.03)
    assert np.all(widths[1] > 2 * widths[2])


def test_conditions_in_files_of_their_own_are_compared_alike():
    x = trials()
    x = x.isel(trial=xr.DataArray(np.argsort(x.c.values, kind="stable"), dims=x.c.dims))
    halves = [x.isel(trial=part) for part in (slice(8), slice(8, None))]
    files = xr.concat(halves, "subject", coords="all").assign_coords(
        c=("subject", np.repeat([0, 1], 10)), person=("subject", np.tile(np.arange(10), 2))
    )
    study = files.fme.fit(**OPTIONS | {"formula": None}).fme.pool(
        "subject", formula="c", groups="person"
    )
    np.testing.assert_allclose(error(study), error(pooled(x)))


def test_a_region_is_the_mean_of_its_channels_before_or_after_pooling():
    x = trials(batch=(2,), missing=0.1).assign_coords(channel=["a", "b"])
    fit = x.fme.fit(**OPTIONS)
    regions = {"channel": {"both": ["a", "b"]}}
    before = fit.fme.combine(regions).fme.pool("subject")
    after = fit.fme.pool("subject").fme.combine(regions)
    for study in (before, after):
        np.testing.assert_allclose(error(study), error(pooled(x.mean("channel"))))


def test_a_lazy_study_that_is_fitted_in_pieces_gives_the_same_answers(nothing_computed):
    x = trials(3, 12, missing=0.1)
    with nothing_computed():
        lazy = pooled(x.copy(data=x.variable.chunk(subject=2).data), memory=1024).fme.band("c")
    xr.testing.assert_allclose(lazy.compute(), pooled(x).fme.band("c"))


def test_sessions_agree_on_the_items_however_they_are_fitted(tmp_path):
    x = trials(8, 40)
    names = np.array([f"{letter}{number}.png" for number in range(20) for letter in "ab"], object)
    x = x.assign_coords(word=x.word.copy(data=names[x.word])).rename("v")
    sessions = {f"s{n}": x.isel(subject=n, trial=slice(40 - 2 * n)) for n in range(8)}
    apart = xfme.pool({name: one.fme.fit(**OPTIONS) for name, one in sessions.items()}, "session")
    for chosen in (list(sessions)[5:], list(sessions)[:5]):
        for name in chosen:
            sessions[name].to_zarr(tmp_path / "in" / f"{name}.zarr", consolidated=False)
        stored = run(tmp_path / "in/*.zarr", tmp_path / "fit.zarr", update=True, **OPTIONS)
    np.testing.assert_allclose(error(stored.fme.pool("session")), error(apart))
    assert apart.sizes["sample_item_set"] <= 32

    # Another order of the items alone is a change of the session.
    relabelled = sessions["s0"].assign_coords(word=("trial", sessions["s0"].word.values[::-1]))
    relabelled.to_zarr(tmp_path / "in/s0.zarr", mode="w", consolidated=False)
    stored = run(tmp_path / "in/*.zarr", tmp_path / "fit.zarr", update=True, **OPTIONS)
    expected = relabelled.fme.fit(**OPTIONS).item_contribution
    np.testing.assert_allclose(stored.item_contribution[0], expected, atol=1e-12)
    assert_saves_everywhere(apart, tmp_path)


def test_a_new_level_in_an_update_leaves_the_other_sessions_items(tmp_path):
    x = trials(3, 12).rename("v")
    levels = np.array(list("uvw"), object)
    for number, count in enumerate((2, 2, 3)):
        one = x.isel(subject=number)
        one = one.assign_coords(c=("trial", levels[one.word % count]))
        one.to_zarr(tmp_path / "in" / f"s{number}.zarr", consolidated=False)
        if number:
            stored = run(tmp_path / "in/*.zarr", tmp_path / "fit.zarr", update=True, **OPTIONS)
    fresh = run(tmp_path / "in/*.zarr", tmp_path / "fresh.zarr", **OPTIONS)
    for name in ("item_contribution", "item_covariance"):
        np.testing.assert_allclose(stored[name], fresh[name], atol=1e-12)


def test_numbered_items_fill_the_sets_evenly_whatever_their_type():
    def sets(labels):
        x = xr.DataArray(np.zeros((len(labels), 1)), {"word": ("trial", labels)}, ("trial", "time"))
        return replicate_table(x, None, None, items="word").values[:, 2]

    numbers = np.arange(62)
    for labels in (numbers, 10 * numbers, [f"face_{number:02}.png" for number in numbers]):
        assert np.bincount(sets(labels).astype(int)).tolist() == [2] * 31
    padded = sets(np.append(numbers, np.nan))
    np.testing.assert_array_equal(padded, [*sets(numbers), np.nan])
    np.testing.assert_array_equal(sets(numbers.astype(str)), sets(numbers))


@pytest.mark.parametrize(
    ("words", "method"),
    [(lambda x: x.word % 4, "model"), (lambda x: x.word * x.c, "model"), (lambda x: x.c, "none")],
    ids=["four", "one in a condition", "one in each"],
)
def test_few_items_get_a_remark_and_are_not_resampled(words, method):
    x = trials()
    study = pooled(x.assign_coords(word=words(x)))
    with pytest.warns(UserWarning, match="too few items"):
        found = study.fme.test("c")
    assert found.method == method
    assert np.isnan(found.p_value) == (method == "none")
    with pytest.raises(XfmeError, match="items"):
        study.fme.clusters("c")


def test_what_cannot_allow_for_items_is_refused():
    x = trials(4, batch=(2,))
    fit = x.fme.fit(**OPTIONS)
    plain = x.fme.fit(**OPTIONS | {"items": None})
    series = x.drop_vars("place").pad(place=N, mode="reflect").rename(place="time")
    for message, call in {
        "items= names 'face'": lambda: x.fme.fit(curve="place", items="face"),
        "all fall into one set": lambda: x.fme.fit(curve="place", items="patient"),
        "method='reml'": lambda: series.fme.fit(items="word", method="paper"),
        "cannot go with squared coherence": lambda: series.fme.fit(items="word", pairs="all"),
        "only once": lambda: fit.rename(channel="day").fme.pool("subject").fme.pool("day"),
        "use of items=": lambda: xfme.pool([fit, plain], "subject"),
        "without items=": lambda: xr.concat(
            [fit, plain], "subject", "all", "different", "equals"
        ).fme.pool("subject"),
        "lost part of": lambda: fit.isel(sample_item_set=slice(4)).fme.pool("subject"),
        "lost 'item_covariance'": lambda: fit.drop_vars("item_covariance").fme.pool("subject"),
    }.items():
        with pytest.raises(XfmeError, match=message):
            call()


def test_the_command_takes_items_and_the_report_names_them(command, tmp_path):
    x = trials(7).drop_vars("place").pad(place=N, mode="reflect").rename(place="time")
    x.rename("v").assign_attrs(fs=16.0).to_netcdf(tmp_path / "in.nc")
    command("fit", tmp_path / "in.nc", tmp_path / "fit.zarr", "--items", "word", "--quiet")
    study = xfme.open_fit(tmp_path / "fit.zarr").load().fme.pool("subject")
    xfme.report(study, tmp_path / "report.html")
    assert "The items were a sample too" in (tmp_path / "report.html").read_text()
