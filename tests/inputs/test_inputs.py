"""Input as users bring it, through the accessor and through the command."""

import contextlib
import re
import shutil
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import assert_same_fit, assert_saves_everywhere, snapshot
from hypothesis import given, settings
from hypothesis import strategies as st

import xfme

STEPS = np.arange(128)
CURVES = ["population", "predicted", "random_sd"]


@pytest.fixture(params=["accessor", "command"])
def fit(request, command, tmp_path):
    """Fit directly, or save and run `xfme fit`. Either way a refusal is an XfmeError."""

    def by_command(x, **options):
        source, target = (
            tmp_path / f"{len(list(tmp_path.iterdir()))}{end}" for end in (".nc", ".zarr")
        )
        (x.to_dataset(name="signal") if isinstance(x, xr.DataArray) else x).to_netcdf(source)
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        code, _, errors = command("fit", source, target, *flags)
        if code:
            assert errors.count("\n") == 1
            assert not target.exists()
            raise xfme.XfmeError(errors)
        if errors:
            warnings.warn(errors, stacklevel=1)
        return xfme.open_fit(target).load()

    return by_command if request.param == "command" else lambda x, **options: x.fme.fit(**options)


def timed(x, stamps, **attrs):
    return x.assign_coords(time=("time", stamps, attrs))


def statuses(fit):
    return list(fit.fme.summary().status)


@pytest.mark.parametrize(
    ("stamps", "attrs"),
    [
        (STEPS / 1000 - 0.05, {}),
        (STEPS * 1.0, {"units": "ms"}),
        (STEPS * 1000, {"units": "microseconds"}),
        (np.datetime64("2024-02-29T23:59:59.950", "ns") + STEPS.astype("timedelta64[ms]"), {}),
        (STEPS.astype("timedelta64[ms]").astype("timedelta64[ns]"), {}),
        (xr.date_range("2000", periods=128, freq="ms", calendar="noleap", use_cftime=True), {}),
        ((3600 + STEPS / 1000).astype("float32"), {}),
        ((STEPS + np.random.default_rng(0).normal(0, 1e-3, 128)) / 1000, {}),
    ],
)
def test_every_spelling_of_a_kilohertz(fit, x, stamps, attrs):
    result = fit(timed(x, stamps, **attrs))
    assert_same_fit(result, x.fme.fit(), names=[*CURVES, "frequency"])
    assert result.frequency.units == "Hz"


@pytest.mark.parametrize("each_its_own", [False, True])
def test_stamps_beside_a_sample_dimension(fit, x, each_its_own):
    stamps = xr.Variable("sample", STEPS / 1000)
    if each_its_own:
        stamps = stamps + xr.Variable("replicate", 3.0 * np.arange(24))
    beside = x.drop_vars("time").rename(time="sample").assign_coords(time=stamps)
    tree = xr.DataTree.from_dict({"a": beside.to_dataset(), "b": beside.to_dataset()})
    for result in (fit(beside), fit(tree).sel(session="b")):
        assert_same_fit(result, x.fme.fit(), names=[*CURVES, "frequency"])


def test_series_of_different_rates_get_none(x):
    stamps = xr.Variable("sample", STEPS) / xr.Variable("channel", [1000, 1000, 500])
    x = x.drop_vars("time").rename(time="sample").assign_coords(time=stamps)
    assert x.fme.periodogram().frequency.units == "cycles per sample"


def test_periods_are_stamps(x):
    spectra = x.assign_coords(time=pd.period_range("2000", periods=128, freq="M")).fme.periodogram()
    assert (spectra.fs, spectra.frequency.units) == (12, "1/year")


@pytest.mark.parametrize(("rate", "tolerance"), [(256, 0), (600, 0), (512, 0), (254.3, 1e-4)])
def test_rounded_stamps(rate, tolerance):
    x = timed(xr.DataArray(np.arange(512.0), dims="time"), np.round(np.arange(512) / rate, 3))
    assert x.fme.periodogram().fs == pytest.approx(rate, rel=tolerance)


@pytest.mark.parametrize(
    ("step", "cftime", "rate", "unit"),
    [("D", False, 1, "1/day"), ("7D", False, 1 / 7, "1/day"), ("MS", False, 12, "1/year"),
     ("ME", True, 12, "1/year"), ("QS", False, 4, "1/year"), ("YS", True, 1, "1/year")],
)  # fmt: skip
def test_calendar_stamps(fit, x, step, cftime, rate, unit):
    result = fit(timed(x, xr.date_range("2001", periods=128, freq=step, use_cftime=cftime)))
    assert (result.fs, result.frequency.units) == (pytest.approx(rate), unit)


@pytest.mark.parametrize(
    "steps", [STEPS + (STEPS >= 40), STEPS - (STEPS >= 40), np.where(STEPS == 40, np.nan, STEPS)]
)
def test_a_missing_or_repeated_stamp(fit, x, steps):
    with pytest.raises(xfme.XfmeError, match=r"position 40.*fs="):
        fit(timed(x, steps / 1000))
    assert_same_fit(fit(timed(x, steps / 1000), fs=1000), x.fme.fit())


def test_a_rate_that_changes_is_refused(fit, x):
    with pytest.raises(xfme.XfmeError, match="changes its rate"):
        fit(timed(x, np.cumsum(np.where(STEPS < 64, 1, 1.25)) / 1000))


def test_descending_time(fit, x):
    assert_same_fit(fit(x.isel(time=slice(None, None, -1))), x.fme.fit())


@pytest.mark.parametrize("index", [None, STEPS, STEPS + 1.0])
def test_no_time_coordinate(fit, x, index):
    bare = x.drop_vars("time") if index is None else timed(x, index)
    for result in (
        fit(bare, fs=1000),
        fit(bare.assign_attrs(sfreq=1000)),
        fit(bare.to_dataset().assign_attrs(Fs="1000")),
    ):
        assert_same_fit(result, x.fme.fit(), names=[*CURVES, "frequency"])
    unknown = fit(bare).frequency
    assert (unknown.units, unknown[0]) == ("cycles per sample", 1 / 128)


def test_an_attribute_that_decimation_has_outdated(x):
    assert x.assign_attrs(sampling_rate=1000)[..., ::2].fme.periodogram().fs == 500
    with pytest.raises(xfme.XfmeError, match="out of date"):
        timed(x, STEPS).assign_attrs(sampling_rate=1000)[..., ::2].fme.periodogram()


@pytest.mark.filterwarnings("default:fs=500 disagrees")
def test_fs_wins_with_a_warning(fit, x):
    with pytest.warns(UserWarning, match="fs=500 disagrees"):
        assert fit(x, fs=500).frequency[0] == 500 / 128


@pytest.mark.parametrize(
    ("replicate", "time"),
    [("trial", "times"), ("Epoch", "samples"), ("SWEEPS", "Time"), ("segment", "sample")],
)
def test_usual_names_are_found_and_kept(fit, x, replicate, time):
    result = fit(x.rename(replicate=replicate, time=time).transpose(time, "channel", replicate))
    assert_same_fit(result.rename({replicate: "replicate"}), x.fme.fit())
    assert result.fme.correlation().dims[1:] == (replicate, f"{replicate}_other")


def test_two_candidates_or_none(fit, x):
    for name, option in (("trial", "replicate"), ("samples", "time")):
        with pytest.raises(xfme.XfmeError, match=f"{option}="):
            fit(x.rename(channel=name))
        assert fit(x.rename(channel=name), **{option: option}).status.dims == (name,)
    with pytest.raises(xfme.XfmeError, match=r"replicate=.*segment"):
        fit(x.isel(replicate=0))


@pytest.mark.parametrize("n_samples", [17, 101, 250, 257, 600, 2000])
def test_any_length_and_no_sample_dropped(fit, n_samples):
    x = xfme.simulate(n_replicates=6, n_samples=n_samples).signal
    result = fit(x, correlation="independent")
    np.testing.assert_allclose(
        result.frequency, np.fft.rfftfreq(n_samples, 1 / 256)[1 : (n_samples + 1) // 2]
    )
    np.testing.assert_allclose(
        result.fme.band().estimate, x.fme.periodogram().mean("replicate"), atol=1e-8
    )


@pytest.mark.parametrize(
    ("part", "options", "message"),
    [
        ({"time": slice(16)}, {}, "at least 17"),
        ({"replicate": [0]}, {}, "at least 2"),
        ({"replicate": []}, {}, "at least 2"),
        ({"channel": []}, {}, "empty along 'channel'"),
        ({}, {"fmin": 90, "fmax": 20}, "at least 8"),
        ({}, {"wavelet": "dmey"}, "'sym2'"),
        ({}, {"wavelet": "bior2.2"}, "'db1'"),
        ({}, {"taper": "hanm"}, "'hann'"),
        ({}, {"taper": "hann", "n_tapers": 3}, "'dpss'"),
        ({}, {"correlation": "seriall"}, "'serial'"),
        ({}, {"method": "REML"}, "'reml'"),
        ({}, {"detrend": "mean"}, "'constant'"),
        ({}, {"boundary": "wrap"}, "'periodic'"),
        ({}, {"corelation": "serial"}, "correlation"),
        ({}, {"q": 5}, "below 1"),
        ({}, {"fs": -1}, "above 0"),
        ({}, {"memory": "1kB"}, "larger than a block"),
    ],
)
def test_refusals_say_what_works(fit, x, part, options, message):
    with pytest.raises(xfme.XfmeError, match=message):
        fit(x.isel(part), **options)


def test_integer_and_awkward_arrays(fit, x):
    counts = (x * (32767 / abs(x).max())).round()
    expected = counts.fme.fit()
    assert_same_fit(fit(counts.astype("int16")), expected, 2e-3, CURVES)
    assert_same_fit(fit((counts + 32768).astype("uint16")), expected, 2e-3, CURVES)
    strided = counts.copy(data=np.repeat(counts.values, 2, axis=2)[..., ::2])
    strided.values.flags.writeable = False
    for awkward in (strided, counts.copy(data=np.asfortranarray(counts)), counts.astype(">f8")):
        assert_same_fit(awkward.fme.fit(), expected)
    half = counts.astype("float16")
    assert_same_fit(half.fme.fit(), half.astype(float).fme.fit(), 2e-3, CURVES)


@pytest.mark.parametrize("decoded", [True, False])
def test_packed_values(fit, x, tmp_path, decoded):
    x[0, 3, 5] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 3.0, "_FillValue": -32768}
    x.to_netcdf(tmp_path / "packed.nc", encoding={"signal": packing})
    result = fit(xr.load_dataarray(tmp_path / "packed.nc", mask_and_scale=decoded))
    assert_same_fit(
        result, xr.load_dataarray(tmp_path / "packed.nc").drop_encoding().fme.fit(), 1e-3
    )
    assert not result.valid[0, 3]
    assert_saves_everywhere(result, tmp_path)


@pytest.mark.parametrize("factor", [1e-30, 1e-15, 1e-6, 1e6, 1e30])
def test_units_in_single_precision(fit, x, factor):
    result = fit((x * factor).astype("float32"))
    assert result.predicted.dtype == "float32"
    np.testing.assert_allclose(
        result.predicted - 2 * np.log(factor), x.fme.fit().predicted, atol=1e-3
    )


def test_a_large_offset(fit, x):
    shifted = (x + 1e6).astype("float32")
    assert_same_fit(fit(shifted), (shifted.astype(float) - 1e6).fme.fit(), 1e-3, CURVES)


@pytest.mark.parametrize("dtype", [complex, bool, str])
def test_other_values_are_refused(x, dtype, command, tmp_path):
    with pytest.raises(xfme.XfmeError, match="real numbers"):
        x.astype(dtype).fme.fit()
    x.astype(dtype).to_zarr(tmp_path / "x.zarr", zarr_format=2)
    assert "real numbers" in command("fit", tmp_path / "x.zarr", tmp_path / "fit.zarr")[2]


def test_bad_trials_and_dead_channels(fit, x):
    broken = x.copy()
    broken[0, 2, 0], broken[0, 5, 9], broken[0, 6], broken[1] = np.nan, -np.inf, 0.1, 7.0
    result = fit(broken, correlation="independent")
    assert list(np.flatnonzero(~result.valid[0])) == [2, 5, 6]
    assert list(result.fme.summary().n_left_out) == [3, 24, 0]
    assert statuses(result) == ["ok", "no_valid_replicates", "ok"]
    assert result[CURVES].isel(channel=1).isnull().all().to_dataarray().all()
    assert result.predicted[0, [2, 5, 6]].isnull().all()
    rest = x[0].drop_isel(replicate=[2, 5, 6]).fme.fit(correlation="independent")
    assert_same_fit(result.isel(channel=0), rest, names=["population"])
    assert_same_fit(result.isel(channel=2), x[2].fme.fit(correlation="independent"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_degenerate_signals_are_finite(fit, x, dtype):
    x[0] = np.sin(2 * np.pi * STEPS / 8)
    x[1, 1], x[1, 2, 50:], x[1, 3, 1:] = x[1, 0], 0, 0
    x[2] = np.sin(2 * np.pi * STEPS / 7.3 + np.arange(24)[:, None])
    result = fit(x.astype(dtype), formula="condition")
    for values in (
        *result[CURVES].values(),
        result.fme.band().upper,
        result.fme.test("condition").p_value,
    ):
        assert np.isfinite(values).all()
    assert np.isfinite(fit(x[1, :2]).predicted).all()


@pytest.mark.parametrize("form", ["padded", "tree"])
def test_sessions_of_different_lengths(fit, x, form):
    parts = {"s10": x[:, 5:13], "s2": x[:, :5]}
    if form == "tree":
        data = xr.DataTree.from_dict({name: part.to_dataset() for name, part in parts.items()})
    else:
        bare = [part.drop_vars(["replicate", "condition"]) for part in parts.values()]
        data = xr.concat(
            [bare[0], bare[1].pad(replicate=(0, 3))], pd.Index(list(parts), name="session")
        )
    result = fit(data)
    for name, part in parts.items():
        own = result.sel(session=name).isel(replicate=slice(part.sizes["replicate"]))
        assert_same_fit(own, part.fme.fit())
    assert result.fme.pool("session").n_replicates.values.tolist() == [2] * 3


def test_sessions_keep_their_labels_and_their_own_channels(fit, x):
    result = fit(
        xr.DataTree.from_dict({"a": x[:2, :9].to_dataset(), "b": x[1:, 12:].to_dataset()}),
        formula="condition",
    )
    assert result.status.values.tolist() == [[0, 0, 1], [1, 0, 0]]
    assert list(result.replicate_label.sel(session="b")) == list(range(12, 24))
    assert_same_fit(result.sel(session="b", channel=2), x[2, 12:].fme.fit(formula="condition"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[..., :100], "samples"),
        (lambda x: timed(x, STEPS / 500), "500"),
        (lambda x: x.assign_attrs(units="mV"), "units"),
        (lambda x: x[:, :0], "empty"),
        (lambda x: timed(x, (STEPS + (STEPS > 9)) / 1000), "position 10"),
    ],
)
def test_unlike_sessions_are_refused(fit, x, change, message):
    with pytest.raises(xfme.XfmeError, match=f"Session 'b'.*{message}"):
        fit(xr.DataTree.from_dict({"a": x.to_dataset(), "b": change(x).to_dataset()}))


@pytest.mark.parametrize("step", [xfme.periodogram, xfme.dwt])
def test_sessions_of_spectra_or_coefficients(fit, x, step):
    tree = xr.DataTree.from_dict({"a": step(x).to_dataset(), "b": step(x[:, :9]).to_dataset()})
    assert_same_fit(fit(tree).sel(session="a"), x.fme.fit(), names=[*CURVES, "frequency"])
    tree["b"] = step(x).assign_attrs(taper="boxcar").to_dataset()
    with pytest.raises(xfme.XfmeError, match="taper 'boxcar' against 'hann'"):
        fit(tree)


@pytest.mark.parametrize("lazy", [False, True])
def test_rich_coordinates_are_kept_and_saved(x, tmp_path, lazy):
    x = x.drop_vars("replicate").assign_coords(
        channel=["Cµ1", "Fz", "Ø"],
        region=(
            "channel",
            pd.Categorical(["front", None, "back"]),
            {"known": True, "by": None, "map": {"a": 1}},
        ),
        outcome=(("channel", "replicate"), np.resize(["hit", "miss"], (3, 24))),
        count=("replicate", pd.array([1, None] * 12, "Int64")),
        good=("replicate", [True, False] * 12),
        when=("replicate", pd.date_range("2020", periods=24, freq="min", tz="UTC")),
        block=("replicate", np.arange(24) // 12),
        number=("replicate", np.arange(24) % 12),
    )
    x = x.set_index(replicate=["block", "number"])
    result = (x.copy(data=da.from_array(x.values, (1, -1, -1))) if lazy else x).fme.fit(
        formula="outcome", groups="block"
    )
    for copy in assert_saves_everywhere(result, tmp_path):
        assert list(copy.region.sel(channel=["Cµ1", "Fz"]).values) == ["front", ""]
        assert copy.outcome.dims == ("channel", "replicate")
        assert list(copy.number.values[11:13]) == [11, 0]


def test_labels_survive_the_command(fit, x):
    result = fit(
        x.assign_coords(
            channel=["Cµ1", "Fz", "Ø"],
            outcome=(("channel", "replicate"), np.resize(["a", "bc"], (3, 24))),
        )
    )
    assert result.outcome.sel(channel="Cµ1")[1] == "bc"


def test_a_coordinate_named_like_a_result_is_kept(x):
    with pytest.warns(UserWarning, match="input_frequency"):
        result = x.assign_coords(frequency=("replicate", [20, 30] * 12)).fme.fit(
            formula="C(frequency)"
        )
    assert result.input_frequency.dims == ("replicate",)


def test_missing_and_constant_conditions(fit, x):
    labels = np.tile(x.condition.values, (3, 1))
    labels[0, :2], labels[1] = None, "a"
    result = fit(x.assign_coords(condition=(("channel", "replicate"), labels)), formula="condition")
    assert list(result.n_replicates) == [22, 24, 24]
    assert statuses(result) == ["ok", "effect_not_estimable", "ok"]
    assert list(result.effect.isnull().all(["term", "frequency"])) == [False, True, False]
    assert_same_fit(result.isel(channel=1), x[1].fme.fit(), names=CURVES)


def test_a_dataset_with_several_variables(fit, x):
    dataset = xr.Dataset({"lfp": x, "rt": x.mean("time"), "erp": x.mean("replicate")})
    assert_same_fit(fit(dataset), x.fme.fit())
    with pytest.raises(xfme.XfmeError, match=r"'lfp', 'eog'.*variable="):
        fit(dataset.assign(eog=2 * x))
    assert_same_fit(fit(dataset.assign(eog=2 * x), variable="lfp"), x.fme.fit())


@pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
@pytest.mark.parametrize(
    ("encoding", "version", "consolidated", "zipped"),
    [
        ({"chunks": (3, 24, 10)}, 2, True, None),
        ({"chunks": (3, 1, 128)}, 2, False, "root"),
        ({"chunks": (1, 4, 64), "shards": (3, 12, 128)}, 3, False, None),
        ({"chunks": (2, 5, 50)}, 3, True, "folder"),
    ],
)
def test_any_zarr_store(x, command, tmp_path, encoding, version, consolidated, zipped):
    source = tmp_path / "x.zarr"
    x.to_zarr(source, encoding={"signal": encoding}, zarr_format=version, consolidated=consolidated)
    assert_same_fit(
        xr.open_zarr(source, consolidated=consolidated).fme.fit(memory="100kB").compute(),
        x.fme.fit(),
    )
    if zipped:
        source = shutil.make_archive(
            source, "zip", *([source] if zipped == "root" else [tmp_path, "x.zarr"])
        )
    assert command("fit", source, tmp_path / "fit.zarr", "--memory=100kB")[::2] == (0, "")
    assert_same_fit(xfme.open_fit(tmp_path / "fit.zarr"), x.fme.fit())


def test_netcdf_files_by_a_glob(x, command, tmp_path):
    for number in range(1, 13):
        packing = {"dtype": "int16", "scale_factor": 0.05 * number, "_FillValue": -32768}
        x[:, : 12 + number].to_netcdf(tmp_path / f"day{number}.nc", encoding={"signal": packing})
    for _ in range(2):  # the second time, the pattern matches the target too
        assert command("fit", tmp_path / "*.nc", tmp_path / "fit.nc")[::2] == (0, "")
    result = xr.load_dataset(tmp_path / "fit.nc")
    assert list(result.session) == [f"day{number}" for number in range(1, 13)]
    for name in ("day1", "day12"):
        alone = xr.load_dataarray(tmp_path / f"{name}.nc").fme.fit()
        assert_same_fit(result.sel(session=name), alone, names=["population"])


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT", "zarr"])
def test_a_truncated_source(x, command, tmp_path, form):
    source = damaged = tmp_path / "source"
    if form == "zarr":
        x.to_zarr(source, zarr_format=2)
        damaged = source / "signal" / "0.0.0"
    else:
        x.to_netcdf(source, format=form, engine="netcdf4")
    damaged.write_bytes(damaged.read_bytes()[:-2000])
    code, _, errors = command("fit", source, tmp_path / "fit.zarr")
    assert (code, errors.count("\n")) == (1, 1)
    assert "truncated" in errors or "damaged" in errors


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("none.nc", "fit.zarr"),
        ("none*.nc", "fit.zarr"),
        ("notes/a.csv", "fit.zarr"),
        ("x.nc", "x.nc"),
        ("x.zarr", "link"),
        ("x.zarr", "x.zarr/fit"),
        ("x.nc", "."),
        ("x.nc", "x.zarr"),
        ("x.zarr", "x.nc"),
        ("x.nc", "notes"),
        ("x.nc", "notes/a.csv"),
        ("x.nc", "notes/a.csv/fit"),
        ("x.nc", "fit.zip"),
        ("x.nc", "fit.h5"),
    ],
)
def test_bad_paths_change_nothing(x, command, tmp_path, source, target, flags):
    x.to_netcdf(tmp_path / "x.nc")
    x.to_zarr(tmp_path / "x.zarr", zarr_format=2)
    (tmp_path / "link").symlink_to("x.zarr")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "a.csv").write_text("1,2")
    before = snapshot(tmp_path), set(tmp_path.iterdir())
    code, _, errors = command("fit", tmp_path / source, tmp_path / target, *flags)
    assert (code, errors.count("\n")) == (1, 1)
    assert (snapshot(tmp_path), set(tmp_path.iterdir())) == before


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((10**6, 64), {"correlation": "unstructured"}, "4096"),
        ((10**6, 64), {"method": "paper"}, "4096"),
        ((4, 10**10), {}, "larger than a block"),
        ((4, 10**6), {}, "at most 65536"),
        ((4, 2**21), {"taper": "dpss", "n_tapers": 64}, "at most 65536"),
        ((4, 2**23), {"taper": "sine", "n_tapers": 64, "fmax": 1e-4}, "too many"),
    ],
)
def test_sizes_past_a_limit_are_refused_at_once(shape, options, message, nothing_computed):
    for values in (da.zeros(shape, chunks=-1), np.broadcast_to(0.0, shape)):
        with nothing_computed(), pytest.raises(xfme.XfmeError, match=message):
            xr.DataArray(values, dims=("trial", "time")).fme.fit(**options)


@settings(max_examples=150)
@given(st.data())
def test_anything_gives_a_result_or_a_refusal(data):
    shape = [data.draw(st.integers(*limits)) for limits in ((1, 3), (1, 14), (12, 70))]
    rng = np.random.default_rng(data.draw(st.integers(0, 9)))
    values = (
        rng.normal(size=shape)
        * data.draw(st.sampled_from([0.4, 50]))
        * np.exp(rng.normal(size=(shape[1], 1)) / 2)
    )
    values = values.astype(data.draw(st.sampled_from(["f2", "f4", "f8", "i2", "i8"])))
    fillers = [0, np.nan, np.inf] if values.dtype.kind == "f" else [0]
    values[rng.random(shape[:2]) < data.draw(st.sampled_from([0, 0.3, 0.8]))] = data.draw(
        st.sampled_from(fillers)
    )
    labels = {name: ("trial", rng.integers(3, size=shape[1])) for name in "ab"}
    x = xr.DataArray(values, labels, ("channel", "trial", "time"))
    if data.draw(st.booleans()):
        x = x.chunk(
            {dim: data.draw(st.integers(1 + size // 4, size)) for dim, size in x.sizes.items()}
        )
    options = data.draw(
        st.sampled_from(
            [
                {},
                {"correlation": "serial"},
                {"correlation": "factor"},
                {"correlation": "unstructured"},
                {"formula": "C(a)"},
                {"formula": "a", "groups": "b"},
                {"groups": "b", "correlation": "serial"},
                {"method": "paper", "boundary": "interval"},
                {"curve": "time"},
                {"taper": "sine", "memory": 5000},
            ]
        )
    )
    with contextlib.suppress(xfme.XfmeError):
        result = x.fme.fit(**options).compute(scheduler="synchronous")
        fitted = result.status.isin([0, 3, 4])
        assert not (result.status == 5).any()
        assert (
            np.isfinite(result.population).all(
                "frequency" if "frequency" in result.dims else "time"
            )
            == fitted
        ).all()
        assert (
            np.isfinite(result.predicted).all(result.predicted.dims[-1])
            == (fitted & result.valid).T
        ).all()
        assert len(result.fme.summary()) == shape[0]
        assert not (result.fme.band().upper < result.fme.band().lower).any()
        assert not (result.rename(channel="site").fme.pool("site").fme.test("a").p_value > 1).any()


def test_nodes_inherit_from_their_nearest_parent(x):
    bare = xr.Dataset({"v": x.variable})
    parent = xr.Dataset(coords={"condition": x.condition.variable}, attrs={"sfreq": 250})
    nodes = {"/": xr.Dataset(attrs={"sfreq": 1000}), "s": parent, "s/a": bare, "s/b": bare}
    assert xr.DataTree.from_dict(nodes).fme.fit(formula="condition").fs == 250
    with pytest.raises(xfme.XfmeError, match="latency"):
        xr.DataTree.from_dict({"a": bare, "b": bare.rename(time="latency")}).fme.fit()


def test_time_beside_the_samples_and_unmarked_milliseconds(fit, x):
    beside = x.rename(time="sample").assign_coords(sample=STEPS, time=("sample", STEPS / 500))
    assert fit(beside).fs == 500
    with pytest.raises(xfme.XfmeError, match="'ms'"):
        fit(timed(x, STEPS * 1000 / 256).assign_attrs(sfreq=256))


def test_names_that_files_cannot_hold(x, tmp_path):
    result = x.assign_coords({"go/no go": x.condition.variable}).fme.fit(formula="`go/no go`")
    for copy in assert_saves_everywhere(result, tmp_path):
        assert "go_no_go" in copy.coords


@pytest.mark.parametrize(("fmin", "fmax"), [(8, 13), (None, 4.5), (45, None), (0, 3), (10.1, 10.2)])
def test_too_few_bins_are_refused_with_a_range_and_a_length_that_work(fmin, fmax):
    def fit(n_samples, fmin, fmax):
        x = xfme.simulate(n_replicates=4, n_samples=n_samples, fs=100.0).signal
        return x.fme.fit(fmin=fmin, fmax=fmax)

    with pytest.raises(xfme.XfmeError, match="at least 8") as refusal:
        fit(90, fmin, fmax)
    low, high, count = re.search(r"is (\S+) to (\S+);.* (\d+) samples", str(refusal.value)).groups()
    assert fit(90, float(low), float(high)).sizes["frequency"] == 8
    assert 8 <= fit(int(count), fmin, fmax).sizes["frequency"] <= 10
