import literal
import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.correlation_tools import corr_nearest

import xfme
from xfme._model.kernels.free_correlation import Dense, nearest_correlation
from xfme._paper.kernels.paper_method import Sampling, Split, split
from xfme._quantities.kernels.noise import Noise
from xfme._wavelets.kernels.basis import get_basis


@pytest.fixture(scope="module")
def truth():
    return xfme.simulate("block", n_replicates=12, n_samples=128, fs=50.0)


@pytest.mark.parametrize(
    "options",
    [{}, {"q": 0.1, "rounds": 2, "delta": 0.1}, {"sparsity": 20, "max_scale": 3}, "oracle"],
)
def test_agrees_with_the_equations(truth, options):
    known = truth.correlation.values if options == "oracle" else None
    options = {} if options == "oracle" else options
    mean, variance, matrix, predicted = literal.paper_fit(
        truth.signal.values, known=known, **options
    )
    fit = truth.fme.fit(method="paper", correlation="auto" if known is None else known, **options)
    np.testing.assert_allclose(fit.population - np.log(2 / 50), mean, atol=1e-4)
    np.testing.assert_allclose(fit.random_variance / 64, variance, atol=1e-4)
    np.testing.assert_allclose(fit.fme.correlation(), matrix, atol=1e-4)
    np.testing.assert_allclose(fit.predicted - np.log(2 / 50), predicted, atol=1e-4)


def test_the_baseline_averages_smoothed_replicates(truth):
    y = literal.paper_coefficients(truth.signal.values)
    smooth = [row * literal.fdr_set(row / np.sqrt(np.pi**2 / 6 / 64), 0.001) for row in y]
    curves = smooth @ literal.paper_matrix(64) * 8 + np.log(2 / 50)
    fit = truth.fme.fit(method="ols")
    np.testing.assert_allclose(fit.predicted, curves, atol=1e-9)
    np.testing.assert_allclose(fit.population, curves.mean(axis=0), atol=1e-9)


def test_nearest_correlation_of_highams_example():
    matrix = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    nearest = nearest_correlation(matrix).structure.matrix
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.IterationLimitWarning")
def test_nearest_correlation_is_statsmodels():
    matrix = np.random.default_rng(0).uniform(-1, 1, (15, 15))
    matrix += matrix.T
    np.fill_diagonal(matrix, 1)
    expected = corr_nearest(matrix, threshold=1e-15, n_fact=300)
    np.testing.assert_allclose(nearest_correlation(matrix).structure.matrix, expected, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paper"},
        {"method": "ols"},
        {"correlation": "factor"},
        {"correlation": "unstructured"},
        {"correlation": np.ones((12, 12))},
        {"correlation": np.ones((12, 12)), "method": "paper"},
    ],
)
@pytest.mark.parametrize("case", ["no random effects", "identical", "perfectly correlated"])
def test_degenerate_cases_are_finite(case, options):
    variance = 0 if case == "no random effects" else None
    x = xfme.simulate(
        n_replicates=12, n_samples=128, random_variance=variance, correlation=np.ones((12, 12))
    ).signal
    if case == "identical":
        x[:] = x[0]
    fit = x.fme.fit(**options)
    for values in (
        fit.population,
        fit.predicted,
        fit.random_sd,
        fit.fme.correlation(),
        fit.fme.band().upper,
    ):
        assert np.isfinite(values).all()


def test_the_zero_bin_of_demeaned_data_takes_its_neighbours_value(truth):
    demeaned = (truth.signal - truth.signal.mean("time")).astype("float32")
    assert demeaned.fme.fit(method="paper").population[0] > -8
    assert demeaned.fme.fit(method="paper", mend_zero_bin=False).population[0] < -20


def test_a_dyadic_number_of_bins_is_needed():
    x = xfme.simulate(n_replicates=8, n_samples=600, fs=600.0).signal
    with pytest.raises(xfme.XfmeError, match=r"dyadic.*fmax=256"):
        x.fme.fit(method="paper")
    assert x.fme.fit(method="paper", fmax=256).sizes["frequency"] == 256


def test_the_scenarios_are_the_papers():
    block, contour = xfme.simulate("block"), xfme.simulate("contour")
    assert list(block.random_variance[:5] / 512) == [0.5, 0.125, 0.0625, 0.0625, 0.03125]
    assert (block.random_variance > 0).sum() == 16
    assert (block.correlation[0, 31], block.correlation[0, 32]) == pytest.approx((0.9, 0))
    assert list(contour.correlation[0, [1, 15, 16, 63]]) == pytest.approx(
        [60 / 64, 60 / 64, 55 / 64, 0]
    )
    assert abs(block.population.idxmin() - 0.25) < 0.002
    assert xfme.simulate("lfp", lazy=True).signal.shape == (590, 2048)


@pytest.mark.parametrize("scenario", ["serial", "block"])
def test_the_split_measures_its_error_without_bias_and_bounds_its_variance(scenario):
    matrix = literal.shares_matrix(np.arange(6), np.arange(6), 0.7, 0.8, 0)
    if scenario == "block":
        matrix = xfme.simulate("block", n_replicates=6).correlation.values
    center, random, rng = np.linspace(-1, 1, 8), np.arange(8.0), np.random.default_rng(0)
    basis = get_basis(8, "haar", "periodic")
    model = Sampling(random, np.ones(8), Dense.of(matrix), basis, Noise(), lambda *_: center)
    splits = [split(model.draw(rng), model, rng) for _ in range(3000)]
    tau_squared = 0
    for variance, error in zip(random, center, strict=True):  # section 5, term by term
        v = variance * matrix + np.eye(6)
        w = np.linalg.solve(v, np.ones(6)) / np.linalg.inv(v).sum()
        tau_squared += 8 * np.linalg.norm(np.diag(w) @ v) ** 2 + 8 * error**2 * w @ v @ w
    assert splits[0].base + splits[0].weights @ center**2 == pytest.approx(tau_squared)
    measured = [one.measured for one in splits]
    assert np.mean(measured) == pytest.approx(center @ center, abs=3 * stats.sem(measured))
    assert 0.8 < np.var(measured) / tau_squared < 1.1


def test_the_radius_solves_the_bounded_inequality():
    radius = Split(np.zeros(2), 3.0, 5.0, np.array([0.5, 2.0])).radius(0.95)
    assert radius**2 == pytest.approx(3 + stats.norm.ppf(0.95) * np.sqrt(5 + 2 * radius**2))


@pytest.mark.parametrize(
    ("method", "kind"), [("paper", "split"), ("reml", "split"), ("paper", "bootstrap")]
)
def test_regions_cover(method, kind, nothing_computed):
    truth = xfme.simulate("block", n_replicates=32, n_samples=256, batch={"run": 40})
    fit = truth.fme.fit(method=method, correlation="factor" if method == "reml" else "auto")
    known = {"random_variance": truth.random_variance, "correlation": truth.correlation}
    options = {"kind": kind} | (known if kind == "bootstrap" else {})
    region = truth.fme.confidence_region(fit, **options)
    distance = np.sqrt(((region.center - truth.population) ** 2).mean("frequency"))
    assert (distance < region.radius).mean() >= 0.85
    assert region.radius.mean() < 4 * distance.mean()
    if kind == "split":  # with independent halves, one of them estimates worse than the whole
        assert (distance**2).mean() > ((fit.population - truth.population) ** 2).mean()
    with nothing_computed():
        lazy = (
            truth.signal[:2].chunk(run=1).T.fme.confidence_region(fit.isel(run=[0, 1]), **options)
        )
    np.testing.assert_allclose(lazy.radius, region.radius[:2])


def test_a_region_needs_the_data_that_were_fitted(x):
    fit = x.fme.fit(fmax=300)
    expected = x.fme.confidence_region(fit).radius
    for same in (x.fme.periodogram(), x.fme.periodogram(fmax=300).fme.dwt()):
        np.testing.assert_allclose(same.fme.confidence_region(fit).radius, expected)
    with pytest.raises(xfme.XfmeError, match="data that were fitted"):
        x[:, 1:].fme.confidence_region(fit)
    with pytest.raises(xfme.XfmeError, match="without a formula"):
        x.fme.confidence_region(x.fme.fit(formula="condition"))
