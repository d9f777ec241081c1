"""The transforms of a Dataset's variables and a DataTree's nodes."""

import numpy as np
import pytest
import xarray as xr
from checks import assert_same_fit

import xfme

STEPS = {
    "periodogram": lambda x, **more: x.fme.periodogram(fmax=300, **more),
    "spectrogram": lambda x, **more: x.fme.spectrogram(window=0.032, **more),
    "dwt": lambda x, **more: x.fme.dwt(**more),
    "idwt": lambda x, **more: x.fme.dwt(**more).fme.idwt(),
    "segment": lambda x, **more: x.fme.segment(samples=32, **more),
}


@pytest.fixture
def pair(x):
    """Two recordings, a label of the trials, and a flag along time."""
    x = x.rename(replicate="trial")
    variables = {"u": x, "v": 2 * x[0].drop_vars("channel", errors="ignore"), "lit": x.time > 0}
    return xr.Dataset(variables | {"age": x.trial * 2.0}, attrs={"site": "north"})


@pytest.mark.parametrize("step", STEPS.values(), ids=list(STEPS))
def test_each_variable_is_transformed_as_if_alone(pair, step, nothing_computed):
    with nothing_computed():
        result = step(pair.chunk(trial=6))
    assert list(result) == ["u", "v", "age"]
    assert result.attrs == pair.attrs
    for name in "uv":
        xr.testing.assert_allclose(result[name], step(pair[name]))
    xr.testing.assert_equal(result.age, pair.age)
    xr.testing.assert_equal(step(pair, variable="v"), step(pair.v))
    xr.testing.assert_equal(step(pair.drop_vars("u")), step(pair.v))


def test_a_list_of_variables_gives_a_dataset(pair):
    assert list(pair.fme.periodogram(variable=["v"])) == ["v", "age"]
    for wrong in ("w", ["u", "w"], [], 3):
        with pytest.raises(xfme.XfmeError, match="variable"):
            pair.fme.periodogram(variable=wrong)
    with pytest.raises(xfme.XfmeError, match="Variable 'age': No time dimension"):
        pair.fme.periodogram(variable=["u", "age"])


def test_variables_on_other_clocks_are_not_padded_to_one_axis(pair):
    mixed = pair.assign(w=(("trial", "sample"), np.ones((24, 40))))
    with pytest.raises(xfme.XfmeError, match="different axes"):
        mixed.fme.periodogram()


def test_a_dataset_of_spectra_is_fitted(pair):
    spectra = pair.fme.periodogram(variable=["u"])
    assert_same_fit(spectra.fme.fit(), pair.u.fme.fit())
    assert_same_fit(pair.fme.dwt().fme.fit(variable="v"), pair.v.fme.fit())


@pytest.fixture
def tree(x):
    """Sessions of unequal length under a root that holds their clock and their unit."""
    bare = x.drop_vars("time").rename(replicate="trial")
    return xr.DataTree.from_dict(
        {
            "/": xr.Dataset(coords={"time": x.time}, attrs={"units": "V"}),
            "/day1/a": bare[:, :16].to_dataset(name="signal"),
            "/day1/b": bare[:, 14:].to_dataset(name="signal"),
            "/notes": xr.Dataset({"weight": 3.0}, attrs={"by": "hand"}),
        }
    )


@pytest.mark.parametrize("step", STEPS.values(), ids=list(STEPS))
def test_each_node_is_transformed_as_if_alone(tree, step):
    result = step(tree)
    assert result.isomorphic(tree)
    assert (result["notes"].attrs, float(result["notes/weight"])) == ({"by": "hand"}, 3)
    expected = step(tree["day1/b/signal"].assign_attrs(units="V"))
    xr.testing.assert_identical(result["day1/b/signal"], expected)
    xr.testing.assert_identical(step(tree["day1"], variable="signal")["b/signal"], expected)


def test_the_steps_of_a_tree_equal_its_direct_fit(tree, tmp_path):
    tree.fme.periodogram().fme.dwt().to_zarr(tmp_path / "steps.zarr", consolidated=False)
    stored = xr.open_datatree(tmp_path / "steps.zarr", engine="zarr", chunks={}, consolidated=False)
    fit = stored.fme.fit(formula="condition")
    assert_same_fit(fit, tree.fme.fit(formula="condition"))
    assert fit.population.units == "log(V^2/Hz)"


def test_a_tree_says_where_it_fails(tree):
    with pytest.raises(xfme.XfmeError, match="No node holds"):
        tree.fme.periodogram(variable="other")
    with pytest.raises(xfme.XfmeError, match="Node '/day1/a': Variable 'signal': window"):
        tree.fme.spectrogram(window=9)


def test_a_stacked_dataset_unstacks_and_keeps_its_other_labels(pair):
    grid = pair[["u"]].expand_dims(day=[1, 2]).assign(w=lambda d: -d.u, price=("shop", [3, 4]))
    grid = grid.assign_coords(shop=["a", "b"])
    result = grid.stack(cell=["day", "channel"]).fme.periodogram().unstack()
    xr.testing.assert_allclose(result, grid.fme.periodogram(), check_dim_order=False)
    xr.testing.assert_identical(result.price, grid.price)


def test_a_dataset_without_time_is_told_to_name_it(pair):
    with pytest.raises(xfme.XfmeError, match="time="):
        pair.rename(time="tick").fme.periodogram()


@pytest.mark.parametrize("step", [xfme.periodogram, xfme.fit])
@pytest.mark.parametrize("name", ["ACC", "acceleration"])
def test_a_node_that_spells_the_variable_otherwise_is_heard_of(x, step, name):
    nodes = {"a": x[0].to_dataset(name="acc"), "notes": xr.Dataset({"rt": ("replicate", [1, 2])})}
    step(xr.DataTree.from_dict(nodes), variable="acc")
    tree = xr.DataTree.from_dict(nodes | {"b": x[0].to_dataset(name=name)})
    with pytest.warns(UserWarning, match=f"left out. If '/b/{name}' is"):
        step(tree, variable="acc")
