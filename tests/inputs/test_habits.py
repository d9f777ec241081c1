"""What xarray's users do around a transform or a fit: stack, keep attributes, group and join."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_saves_everywhere

import xfme


@pytest.fixture
def grid():
    x = xfme.simulate(n_replicates=16, n_samples=64, batch={"lat": 2, "lon": 3}).signal
    return x.assign_coords(lat=[10.0, 20.0], lon=np.array(list("abc"), object))


@pytest.mark.parametrize("step", ["periodogram", "dwt", "fit"])
def test_a_stacked_dimension_unstacks(grid, step):
    result = getattr(xfme, step)(grid.stack(cell=("lat", "lon"))).unstack("cell")
    expected = getattr(xfme, step)(grid)
    xr.testing.assert_allclose(result, expected, check_dim_order=False)


def test_a_stacked_fit_is_selected_asked_and_saved(grid, tmp_path):
    fit, plain = grid.stack(cell=("lat", "lon")).fme.fit(), grid.fme.fit()
    np.testing.assert_allclose(fit.sel(lat=20, lon="b").population, plain.population[1, 1])
    some = xr.concat([fit.isel(cell=[0, 1, 2]), fit.isel(cell=slice(3, None))], "cell")
    xr.testing.assert_allclose(some.population.unstack(), fit.population.unstack())
    np.testing.assert_allclose(fit.fme.band().upper[4], plain.fme.band().upper[1, 1])
    assert fit.set_index(cell=["lat", "lon"]).unstack().sizes["lon"] == 3
    assert fit.rename(lat="y").unstack().sizes["y"] == 2
    assert fit.fme.pool("cell").sizes["cell"] == 6
    assert_saves_everywhere(fit, tmp_path)


@pytest.mark.parametrize("step", ["periodogram", "fit"])
def test_attributes_are_kept_on_request(grid, step):
    x = grid.assign_attrs(institution="lab", formula="mine", pooled_over="nothing")
    plain = getattr(xfme, step)(x)
    with xr.set_options(keep_attrs=True):
        kept = getattr(xfme, step)(x)
    assert kept.attrs == plain.attrs | {"institution": "lab", "sampling_rate": 256.0}


def test_a_fit_of_groups_says_what_works(x):
    for data in (x, x.to_dataset()):
        for fitting in (xfme.fit, lambda group: group.fme.fit()):
            with pytest.raises(xfme.XfmeError, match=r"formula='condition'.*groupby"):
                data.groupby("condition").map(fitting)
    fit = x.groupby("condition").map(lambda group: group.fme.fit().copy())
    with pytest.raises(xfme.XfmeError, match=r"formula=.*groupby"):
        fit.fme.band()


def test_groups_of_units_are_fitted_and_groups_of_replicates_asked(x):
    x = x.assign_coords(side=("channel", ["left", "right", "left"]))
    joined = x.groupby("side").map(lambda group: group.fme.fit())
    np.testing.assert_allclose(joined.fme.band().upper, x.fme.fit().fme.band().upper)
    bands = x.groupby("condition").map(lambda group: group.fme.fit().fme.band().estimate)
    assert bands.sizes["condition"] == 2


@pytest.fixture
def apart():
    """Recordings of different lengths, without labels for their trials."""
    each = [
        xfme.simulate(n_replicates=n, n_samples=64, effect=1, block_length=2, seed=n).signal
        for n in (16, 20, 24, 28)
    ]
    return {f"s{n}": x.drop_vars("replicate") for n, x in enumerate(each)}


@pytest.mark.parametrize("form", ["list", "dict", "tree", "concat", "paths"])
def test_fits_made_apart_pool_as_those_made_together(apart, form, tmp_path, command):
    tree = xr.DataTree.from_dict({name: x.to_dataset() for name, x in apart.items()})
    expected = tree.fme.fit(formula="condition").fme.pool("session")
    fits = {name: x.fme.fit(formula="condition") for name, x in apart.items()}
    if form == "paths":
        for name, fit in fits.items():
            fit.to_netcdf(tmp_path / f"{name}.nc")
        assert command("pool", *sorted(tmp_path.iterdir()), tmp_path / "study.zarr")[0] == 0
        study = xfme.open_fit(tmp_path / "study.zarr")
    elif form == "tree":
        study = xr.DataTree.from_dict(fits).fme.pool("session")
    elif form == "concat":
        study = xr.concat(fits.values(), "session", join="outer").fme.pool("session")
    else:
        study = xfme.pool(fits if form == "dict" else list(fits.values()), "session")
    for name in ("population", "effect", "predicted"):
        np.testing.assert_allclose(study[name], expected[name], atol=1e-8)
    assert form in ("list", "concat") or study.session.values.tolist() == list(fits)


def test_fits_that_do_not_belong_together_are_refused(apart):
    first, second, *_ = apart.values()
    with pytest.raises(xfme.XfmeError, match="differ in their terms"):
        xfme.pool([first.fme.fit(), second.fme.fit(formula="condition")], "session")
    with pytest.raises(xfme.XfmeError, match="fit them alike"):
        xfme.pool([first.fme.fit(), second.fme.fit(taper="boxcar")], "session")
    with pytest.raises(xfme.XfmeError, match="'a' is in several"):
        xfme.pool([first.fme.fit().assign_coords(session="a")] * 2, "session")
    with pytest.raises(xfme.XfmeError, match=r"The fit 1.*Expected a fit"):
        xfme.pool([first.fme.fit(), second], "session")
