"""The joint test of a factor with many levels, and the two ways to resample a variance."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr

import xfme  # noqa: F401
from xfme._inference.kernels import wild_bootstrap
from xfme._inference.kernels.sandwich import against_the_rest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def _curves(level, effect=0.0, n_points=16):
    values = np.random.default_rng(0).normal(size=(len(level), n_points))
    values[level == 1] += effect
    coords = {"k": ("trial", [f"l{one:03}" for one in level]), "x": np.arange(n_points)}
    return xr.DataArray(values, coords, ("trial", "x"))


def _shuffled(counts):
    return np.random.default_rng(1).permutation(np.repeat(np.arange(len(counts)), counts))


def _test(x, formula="k", **options):
    return x.fme.fit(curve="x", formula=formula, **options).fme.test("k", n_resamples=128)


def test_a_level_is_compared_with_all_other_trials():
    counts = np.array([30, 10, 2, 8, 20])
    centered = np.eye(5) - 1 / 5
    rows = against_the_rest(centered, np.diag(1 / counts), centered[:, [3]])
    others = (1 - np.eye(5)) * counts * (np.arange(5) != 3)
    expected = np.eye(5) - others / others.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(rows, expected * (np.arange(5) != 3)[:, None], atol=1e-12)


@pytest.mark.parametrize("missing", [0, 5])
def test_a_missing_level_is_as_if_it_had_never_been(missing):
    level = _shuffled([14] * 12)
    x = _curves(level, 0.4)
    found = _test(x.where(xr.DataArray(level != missing, dims="trial")), correlation="independent")
    expected = _test(x[level != missing], correlation="independent")
    assert found.p_value < 0.05
    assert found.statistic.item() == pytest.approx(expected.statistic.item(), rel=0.25)


def test_rare_levels_do_not_hide_another():
    assert _test(_curves(_shuffled([60] * 4 + [1] * 7), 0.2)).p_value < 0.05


@pytest.mark.parametrize("run_length", [1, 4])
def test_no_coding_changes_the_test(run_length):
    x = _curves(np.repeat(_shuffled([12, 9, 6] * 4), run_length), 0.2)
    first, *others = (
        _test(x, formula) for formula in ("k", "C(k, contr.treatment('l007'))", "C(k, contr.sum)")
    )
    for other in others:
        assert other.statistic.item() == pytest.approx(first.statistic.item(), rel=1e-3)
        assert other.p_value.item() == pytest.approx(first.p_value.item(), abs=0.01)


def test_memory_does_not_grow_with_each_level():
    fit = _curves(_shuffled([5] * 70)).fme.fit(curve="x", formula="k")
    tracemalloc.start()
    fit.fme.test("k", n_resamples=32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * fit.cell_leverage.nbytes + 2**23


def test_variances_by_pairs_are_those_by_rows():
    rng = np.random.default_rng(0)
    shifts, others = rng.normal(size=(2, 3, 20, 8)).astype(np.float32)
    shifts[0, :, :4] = others[0, :, :4] = shifts[1:, :, 4:] = others[1:, :, 4:] = 0
    parts = np.full((20, 1), 100, np.float32), shifts, others, [lambda v: (v[1:] + v[:-1]) / 2]
    signs = wild_bootstrap.Flips(64).signs(np.arange(8))
    found = wild_bootstrap._by_pairs(*parts)(signs)
    np.testing.assert_allclose(found, wild_bootstrap._by_rows(*parts)(signs), rtol=1e-5)
