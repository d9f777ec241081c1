"""Sessions are pooled only if their columns mean the same, and an update keeps the basis."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from checks import assert_same_fit
from labs import run

import xfme
from xfme._stores import tasks

ALPHA = {"alpha": (8, 13)}
STORED = Path(__file__).parents[1] / "stored"


def session(seed, minutes=30, n_trials=20):
    minute = np.linspace(0, minutes, n_trials)
    noise = np.random.default_rng(seed).normal(size=(n_trials, 32))
    values = noise * np.exp(0.01 * minute)[:, None]
    return xr.DataArray(values, {"minute": ("trial", minute)}, ("trial", "time"), "v", {"fs": 32.0})


def fitted(x, formula):
    return x.fme.fit(formula=formula, correlation="independent")


def at_minutes(fit):
    return fit.fme.band_power(ALPHA, at={"minute": [5, 25]})[["estimate", "standard_error"]]


@pytest.mark.parametrize(
    "formula",
    [
        "center(minute)",
        "scale(minute)",
        "poly(minute, 2)",
        "bs(minute, df=4)",
        "cr(minute, df=3)",
        "I(minute / minute.max())",
        "C(minute > minute.median())",
        "I(minute.rank() * minute)",
    ],
)
def test_fits_with_unlike_bases_are_refused(formula):
    short, alike, long = (fitted(session(n, m), formula) for n, m in enumerate([30, 30, 60]))
    assert xfme.pool([short, alike], "session").n_replicates == 2
    with pytest.raises(xfme.XfmeError, match=r"mean different things.*Fit the sessions in one"):
        xfme.pool([short, alike, long], "session")
    joined = xr.concat([short, long], "session", "all", "different", "equals")
    with pytest.raises(xfme.XfmeError, match=r"centres, scales or knots.*Fit the sessions in one"):
        joined.fme.pool("session")


@pytest.mark.parametrize(
    "formula",
    [
        "I((minute - 30) / 10)",
        "np.sinc(minute / 50)",
        "poly(minute, 2, raw=True)",
        "bs(minute, knots=[10, 20], lower_bound=0, upper_bound=60)",
        "cr(minute, knots=[10, 20], lower_bound=0, upper_bound=60)",
    ],
)
def test_a_stated_basis_gives_the_same_study_apart_and_together(formula):
    sessions = [session(seed, minutes) for seed, minutes in enumerate([40, 50, 60])]
    apart = xfme.pool([fitted(x, formula) for x in sessions], "session")
    together = fitted(xr.concat(sessions, "session", coords="all"), formula).fme.pool("session")
    assert_same_fit(apart, together, names=["gls_estimate", "pooled_estimate"])
    assert apart.variable_ranges == together.variable_ranges == '{"minute": [0.0, 60.0]}'


def test_sessions_of_one_call_share_a_basis():
    sessions = [session(seed, minutes) for seed, minutes in enumerate([30, 45, 60])]
    x = xr.concat(sessions, "session", coords="all")
    adaptive, raw = (fitted(x, f"poly(minute, 2, raw={raw})") for raw in (False, True))
    assert_same_fit(at_minutes(adaptive), at_minutes(raw), 1e-5, ["estimate"])
    assert_same_fit(*(at_minutes(fit.fme.pool("session")) for fit in (adaptive, raw)), 1e-5)


@pytest.mark.parametrize(
    ("formula", "target", "n_trials"),
    [
        ("bs(minute, df=4)", "fit.zarr", 20),
        ("cr(minute, df=3)", "fit.zarr", 30),
        ("poly(minute, 2)", "fit.nc", 30),
        ("scale(minute)", None, 30),
    ],
)
def test_an_update_keeps_the_basis(formula, target, n_trials, tmp_path, monkeypatch):
    target = tmp_path / target if target else zarr.storage.MemoryStore()

    def store(**options):
        with run(tmp_path / "s*.nc", target, formula=formula, **options) as fit:
            return fit.load()

    for seed in (1, 2):
        session(seed).to_netcdf(tmp_path / f"s{seed}.nc")
    before = store()
    session(3, 40, n_trials).to_netcdf(tmp_path / "s3.nc")
    units = []
    fit_batch = tasks.fit_batch

    def counted(data, *arguments):
        units.append(int(np.isfinite(data[..., 0, 0]).sum()))
        return fit_batch(data, *arguments)

    monkeypatch.setattr(tasks, "fit_batch", counted)
    after = store(update=True)
    assert sum(units) == 1
    assert after.factor_definitions == before.factor_definitions
    assert_same_fit(after.isel(session=[0, 1]), before, 0, ["gls_estimate"])
    assert xfme.pool([before.isel(session=0), after.isel(session=2)], "session").n_replicates == 2
    assert_same_fit(store(), after, 0)
    assert sum(units) == 1

    fresh = store(overwrite=True)
    assert fresh.factor_definitions != before.factor_definitions
    if "df=" not in formula:  # other knots make another model, but other centres do not
        assert_same_fit(at_minutes(after), at_minutes(fresh), 1e-5, ["estimate"])


@pytest.fixture(scope="module")
def old():
    """A fit of format 3, with the formula `condition * dose + bs(trial, df=4)`."""
    with xfme.open_fit(STORED / "format3-spline.zarr.zip") as fit:
        return fit.load()


def test_format_3_answers_what_needs_no_knots(old):
    def estimate(term=None, at=None):
        return old.fme.band_power(ALPHA, term, at=at).estimate.values.ravel()

    effects = estimate("condition", {"dose": [0.5, 1.5]})
    np.testing.assert_allclose(np.diff(effects), estimate("condition:dose"))
    means = estimate(at={"condition": ["a", "b"]})
    np.testing.assert_allclose(np.diff(means), estimate("condition", "average"))
    np.testing.assert_allclose(
        np.diff(means), estimate("condition", {"dose": old.dose.mean().item()}), 1e-5
    )
    xr.testing.assert_equal(old.fme.test("trial").p_value, old.fme.test("bs(trial, df=4)").p_value)
    with pytest.raises(xfme.XfmeError, match=r"cannot set 'trial'.*fit again"):
        estimate(at={"trial": 10})


def test_format_3_is_pooled_only_where_the_spline_had_the_same_values(old):
    assert xfme.pool([old, old], "session").n_replicates == 2
    longer = old.assign_coords(trial=2 * old.trial)
    with pytest.raises(xfme.XfmeError, match="mean different things"):
        xfme.pool([old, longer], "session")
