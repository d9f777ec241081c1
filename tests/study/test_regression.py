"""The second level's least squares and its resampling, against statsmodels and plain refits."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from xfme._inference.kernels.wild_bootstrap import N_RESAMPLES, Flippable, Flips, resampled
from xfme._study.kernels.meta_analysis import far_subjects
from xfme._study.kernels.regression import regression


def fitted(y, column, *covariates, subject=None):
    subject = np.arange(len(y)) if subject is None else subject
    model = regression(np.column_stack([subject, *covariates]), np.isfinite(y[:, 0]))
    return model.contributions(np.eye(1 + len(covariates))[:, [column]], np.nan_to_num(y)[:, None])


def error(blocks):
    return np.sqrt(np.sum(blocks.terms**2, axis=0))


def assert_is_t_test(blocks, expected):
    np.testing.assert_allclose(blocks.estimate / error(blocks), expected.statistic)
    np.testing.assert_allclose(blocks.sandwich.welch_df(blocks.terms**2), expected.df)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_two_groups_get_welchs_test(rng):
    patient = np.arange(17) >= 11
    y = rng.normal(size=(17, 5)) * (1 + patient[:, None])
    expected = stats.ttest_ind(y[patient], y[~patient], equal_var=False)
    assert_is_t_test(fitted(y, 1, patient), expected)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_covariates_get_the_hc2_variance(rng, unit):
    x, y = rng.exponential(size=(20, 2)) * [1, unit], rng.normal(size=(20, 1))
    centered = (x - x.mean(axis=0)) / [1, unit]
    expected = sm.OLS(y[:, 0], sm.add_constant(centered)).fit(cov_type="HC2")
    for column, scale in enumerate([1, 1, unit]):
        ours = fitted(y, column, *x.T)
        assert ours.estimate * scale == pytest.approx(expected.params[column])
        assert error(ours) * scale == pytest.approx(expected.bse[column])


def test_paired_sessions_get_the_paired_test_whatever_is_missing_or_repeated(rng):
    subject, task = np.repeat(np.arange(9), 3), np.tile([0, 1, 1], 9)
    y = rng.normal(size=(27, 4)) + 50 * rng.normal(size=(9, 1))[subject]
    y[[0, 5]] = np.nan
    by_subject = y.reshape(9, 3, 4)[1:]
    differences = np.nanmean(by_subject[:, 1:], axis=1) - by_subject[:, 0]
    assert_is_t_test(fitted(y, 1, task, subject=subject), stats.ttest_1samp(differences, 0))

    group = (subject > 5).astype(float)
    expected = stats.ttest_ind(differences[5:], differences[:5], equal_var=False)
    assert_is_t_test(fitted(y, 3, task, group, task * group, subject=subject), expected)


def test_a_confounded_column_has_no_estimate_and_a_lone_member_borrows_a_variance(rng):
    y, lone = rng.normal(size=(9, 3)), np.arange(9) == 0
    assert fitted(y, 1, lone, 2 * lone) is None
    assert fitted(y, 1, np.full(9, 0.1)) is None
    assert_is_t_test(fitted(y, 1, lone), stats.ttest_ind(y[:1], y[1:]))


def test_resampling_equals_fitting_each_flipped_sample(rng):
    subject, task = np.repeat(np.arange(8), 2), np.tile([0, 1], 8)
    age, y = rng.normal(size=8)[subject], rng.normal(size=(16, 3))
    y[3], signs = np.nan, Flips().signs(np.arange(8))
    covariates, used = (task, age, task * age), np.arange(16) != 3
    model = regression(np.column_stack([subject, *covariates]), used)
    for column in range(4):
        blocks = fitted(y, column, *covariates, subject=subject)
        flips = resampled(Flippable.null(blocks), signs)
        ours = np.hstack([top / np.sqrt(variance) for top, variance in flips])
        # The restricted fit, by dense algebra under the working covariance.
        same = np.equal.outer(subject[used], subject[used])
        covariance = model.solve @ (np.eye(15) + 4 * same) @ model.solve.T
        estimates = model.solve @ y[used]
        estimates -= np.outer(covariance[column] / covariance[column, column], estimates[column])
        for index in (0, 1, 77):
            flipped = y.copy()
            flipped[used] = signs[subject[used], index, None] * (y[used] - model.x @ estimates)
            again = fitted(flipped, column, *covariates, subject=subject)
            np.testing.assert_allclose(ours[:, index], again.estimate / error(again), 1e-3, 1e-4)


def test_the_flips_are_a_group_and_all_there_are_for_eleven():
    eleven, flips = (Flips().signs(np.arange(n)) for n in (11, 40))
    assert np.unique(eleven, axis=1).shape[1] == N_RESAMPLES
    np.testing.assert_array_equal(flips[:11], eleven)
    assert np.unique(np.hstack([flips, flips * flips[:, [345]]]), axis=1).shape[1] == N_RESAMPLES


@pytest.mark.parametrize("count", [20, 999, 5000])
def test_any_number_of_flips_begins_with_the_data_and_treats_blocks_alike(count):
    signs = Flips(count, seed=3).signs(np.arange(30))
    assert signs.shape == (30, count) == np.unique(signs, axis=1).shape
    assert np.all(signs[:, 0] == 1)
    assert np.abs(signs[1:].mean(axis=1)).max() < 4 / np.sqrt(count)


def test_two_far_subjects_do_not_hide_each_other_and_few_are_marked_by_chance(rng):
    def far(y):
        blocks = fitted(y, 0)
        return far_subjects(blocks.sandwich, blocks.terms).tolist()

    samples = rng.normal(size=(300, 16, 30))
    assert np.mean([bool(far(y)) for y in samples]) <= 0.02
    samples[:, [2, 9], 0] += 15
    samples[:, 4, 10:] *= 8
    assert np.mean([far(y) == [2, 4, 9] for y in samples]) >= 0.95
