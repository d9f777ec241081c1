"""The adjustment of sessions to one mix of conditions, against ordinary least squares."""

import numpy as np
import statsmodels.api as sm

from xfme._study.kernels.regression import at_common_row, covariance_at_common_row


def test_an_adjusted_mean_and_its_variance_are_the_prediction_at_the_average_mix():
    rng, shares = np.random.default_rng(0), np.array([0.1, 0.5, 0.75])
    designs = [sm.add_constant((np.arange(40) < 40 * share) - share) for share in shares]
    models = [sm.OLS(rng.normal(size=40), design).fit() for design in designs]
    term_mean = np.column_stack([np.full(3, np.nan), shares])
    estimate = np.array([model.params for model in models])[..., None]
    covariance = np.array([model.cov_params() for model in models])[..., None]
    means = at_common_row(estimate, np.tile(np.eye(2), (3, 1, 1)), term_mean)[0][:, 0, 0]
    variances = covariance_at_common_row(covariance, term_mean)[:, 0, 0, 0]
    for model, share, mean, variance in zip(models, shares, means, variances, strict=True):
        peer = model.t_test([1, shares.mean() - share])
        np.testing.assert_allclose((mean, variance), (peer.effect.item(), peer.sd.item() ** 2))
