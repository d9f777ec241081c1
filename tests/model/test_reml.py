"""REML, GLS and prediction against dense algebra and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from literal import dense_gls, shares_matrix
from scipy import optimize

import xfme
from xfme._model.kernels import serial_correlation as serial
from xfme._model.kernels.free_correlation import Dense, EachUnit, Factors, _gradient
from xfme._model.kernels.gls import Columns, gls
from xfme._model.kernels.serial_correlation import Shares

N = 30
RNG = np.random.default_rng(0)
POSITION = np.cumsum(RNG.integers(1, 4, N))
LOADING = RNG.uniform(-0.6, 0.6, (2, N))
LOW_RANK = LOADING.T @ LOADING + np.diag(1 - np.sum(LOADING**2, axis=0))


VALID = np.array([[True] * N, RNG.random(N) > 0.2])  # the second unit lacks some replicates


def structures():
    for label in (np.arange(N) // 4, np.arange(N) % 3):
        for shares in [(0, 0, 0), (0.7, 0.9, 0), (0, 0, 0.5), (0.5, 0.8, 0.3)]:
            twice = (np.array([part, part]) for part in (POSITION, label, *np.array(shares, float)))
            yield Shares(*twice), shares_matrix(POSITION, label, *shares)
    yield EachUnit([Factors(LOADING[:, valid]) for valid in VALID], VALID), LOW_RANK
    for matrix in (LOW_RANK, np.ones((N, N))):
        yield EachUnit([Dense.of(matrix[np.ix_(v, v)]) for v in VALID], VALID), matrix


def some_columns():
    rng, unit = np.random.default_rng(1), np.array([0, 0, 0, 1, 1])
    design = np.linalg.qr(np.column_stack([np.ones(N), rng.normal(size=N)]) * VALID[..., None])[0]
    y, noise = rng.normal(size=(5, N)) * VALID[unit], np.array([1.0, 0.5, 2.0, 1.0, 0.3])
    return Columns(y, noise, unit, design.swapaxes(1, 2) * VALID[:, None], VALID)


@pytest.mark.parametrize("most_dense_groups", [0, 32])
@pytest.mark.parametrize(("structure", "matrix"), list(structures()))
def test_every_structure_solves_as_its_matrix(structure, matrix, most_dense_groups, monkeypatch):
    monkeypatch.setattr(serial, "_MOST_DENSE_GROUPS", most_dense_groups or 1)
    columns, random = some_columns(), np.array([3.0, 0.0, 0.4, 2.0, 0.7])
    fit, multiplied = gls(structure, columns, random), structure.multiply(columns.y, columns.unit)
    for k, unit in enumerate(columns.unit):
        valid = VALID[unit]
        y, own = columns.y[k, valid], matrix[np.ix_(valid, valid)]
        np.testing.assert_allclose(multiplied[k, valid], y @ own, atol=1e-10)
        covariance = random[k] * own + columns.noise[k] * np.eye(len(y))
        estimate, error, solved, deviance = dense_gls(y, columns.x[unit].T[valid], covariance)
        np.testing.assert_allclose(fit.estimate[k], estimate)
        np.testing.assert_allclose(fit.covariance[k], error, atol=1e-10)
        np.testing.assert_allclose(fit.deviance[k], deviance)
        np.testing.assert_allclose(fit.solved_residual[k, valid], solved, atol=1e-10)


def test_factor_gradient_is_the_deviances():
    columns, random = some_columns().alone(0), np.array([3.0, 0.1, 0.4])

    def deviance(vector):
        return _gradient(Factors(vector[3:].reshape(2, N)), columns, vector[:3])[0]

    _, by_loading, by_random = _gradient(Factors(LOADING), columns, random)
    numeric = optimize.approx_fprime(np.append(random, LOADING), deviance, 1e-7)
    np.testing.assert_allclose(np.append(by_random, by_loading), numeric, atol=1e-4)


@pytest.mark.parametrize("groups", [None, "run"])
def test_the_fit_maximizes_the_dense_restricted_likelihood(groups):
    rng, run = np.random.default_rng(0), np.arange(60) // 6
    truth = xfme.simulate(
        n_replicates=60, n_samples=128, random_variance=0, effect=1, block_length=1
    )
    x = truth.signal.fme.dwt().assign_coords(run=("replicate", run))
    drifting = shares_matrix(np.arange(60), run, 0.6, 0.9, 0.2)
    x[:, :10] += 4 * np.linalg.cholesky(drifting) @ rng.normal(size=(60, 10))
    x[[7, 8, 30]] = np.nan
    fit = x.fme.fit(formula="condition", correlation="serial", groups=groups)
    valid, chosen = fit.valid.values, np.flatnonzero(fit.random_variance > 2)
    assert list(chosen) == list(range(10))
    y, noise = x.values[valid].T, fit.noise_variance.values
    second = (x.condition == "b").values[valid]
    design = np.column_stack([np.ones(57), second - second.mean()])

    def solve(serial, decay, grouped, variances):
        matrix = shares_matrix(np.flatnonzero(valid), x.run.values[valid], serial, decay, grouped)
        pairs = zip(chosen, variances, strict=True)
        return matrix, [
            dense_gls(y[k], design, v * matrix + noise[k] * np.eye(57)) for k, v in pairs
        ]

    def deviance(vector):
        share, decay, grouped = vector[:3]
        return sum(
            f[3] for f in solve(share * (1 - grouped), decay, grouped, np.exp(vector[3:]))[1]
        )

    variances = fit.random_variance.values[chosen]
    shares = [float(fit[name]) for name in ("serial_share", "serial_decay", "group_share")]
    start = np.append([shares[0] / (1 - shares[2]), *shares[1:]], np.log(variances))
    bounds = [(0, 0.999), (0.05, 59 / 60), (0, 0.999 if groups else 0)] + [(-9, 9)] * len(chosen)
    assert deviance(start) - optimize.minimize(deviance, start, bounds=bounds).fun < 0.05

    matrix, fits = solve(*shares, variances)
    np.testing.assert_allclose(fit.fme.correlation().values[np.ix_(valid, valid)], matrix)
    random = np.array([v * matrix @ f[2] for f, v in zip(fits, variances, strict=True)])
    predicted = fit.predicted.fme.dwt().values[valid].T[chosen]
    np.testing.assert_allclose(predicted, [design @ f[0] for f in fits] + random, atol=1e-8)
    if not groups:
        np.testing.assert_allclose(fit.gls_estimate[1, chosen], [f[0][1] for f in fits], atol=1e-8)


def test_a_known_correlation_gives_statsmodels_gls():
    truth = xfme.simulate("block", n_replicates=32, n_samples=128, effect=1, block_length=5)
    fit = truth.fme.fit(formula="condition", correlation=truth.correlation)
    second = (truth.condition == "b").values
    design = np.column_stack([np.ones(32), second - second.mean()])
    sigma = fit.random_variance[0].item() * truth.correlation + fit.noise_variance[
        0
    ].item() * np.eye(32)
    model = sm.GLS(truth.fme.dwt().values[:, 0], design, sigma.values).fit()
    np.testing.assert_allclose(fit.gls_estimate[:, 0], model.params)
    np.testing.assert_allclose(fit.gls_covariance[:, :, 0], model.normalized_cov_params)
    np.testing.assert_allclose(fit.population.fme.dwt()[0], model.params[0])


@pytest.mark.parametrize(("sizes", "tolerance"), [([6] * 12, 2e-3), ([3, 9, 5, 7] * 3, 0.05)])
@pytest.mark.parametrize("between", [True, False])
def test_groups_give_statsmodels_mixed_model(between, sizes, tolerance):
    """Only the curves' level varies, so coefficient 0 is an ordinary mixed model."""
    rng = np.random.default_rng(2)
    animal = np.repeat(np.arange(12), sizes)
    dose = (animal if between else np.arange(72)) % 2
    level = 2 * rng.normal(size=12)[animal] + rng.normal(size=72) + dose
    curves = xr.DataArray(
        level[:, None] + 0.1 * rng.normal(size=(72, 64)),
        {"animal": ("replicate", animal), "dose": ("replicate", dose)},
        ("replicate", "x"),
    )
    fit = curves.fme.fit(curve="x", formula="dose", groups="animal", correlation="independent")
    design = np.column_stack([np.ones(72), dose - dose.mean()])
    model = sm.MixedLM(curves.mean("x").values * 8, design, animal).fit(reml=True, gtol=1e-7)
    assert (fit.random_variance > fit.noise_variance).sum() == 1
    np.testing.assert_allclose(
        fit.random_variance[0] * fit.group_share, model.cov_re[0, 0], rtol=5e-3
    )
    assert np.all(abs(fit.gls_estimate[:, 0] - model.fe_params) < 3 * tolerance * model.bse_fe)
    if between:  # within groups, the effect may differ between them, which that model denies
        np.testing.assert_allclose(
            np.sqrt(fit.gls_covariance[1, 1, 0]), model.bse_fe[1], rtol=tolerance
        )
    # Satterthwaite's rule for the animals' residual contrasts. Unequal animals are worth fewer.
    member = animal[:, None] == np.arange(12)
    solved = np.linalg.solve(np.eye(72) + 1.0 * member @ member.T, design)
    weights = np.linalg.solve(design.T @ solved, solved.T)
    contrasts = (member.T * weights[1]) @ (np.eye(72) - design @ weights)
    variances = np.linalg.svdvals(contrasts) ** 2
    expected = variances.sum() ** 2 / np.sum(variances**2)
    assert fit.gls_df[1, 0] == pytest.approx(expected, rel=1e-3)
    if len(set(sizes)) == 1:
        assert expected == pytest.approx(10 if between else 11)
