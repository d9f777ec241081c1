"""`plot.subjects` draws a covariate with the subjects' own values, and their least-squares line."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import xfme

ALPHA = {"alpha": (8, 13)}
DECIBELS = 10 / np.log(10)


@pytest.fixture(scope="module")
def fit():
    x = xfme.simulate(n_replicates=12, n_samples=32, fs=32.0, batch={"subject": 8}).signal
    x = x.assign_coords(
        minute=("replicate", np.arange(12.0), {"units": "min"}),
        age=("subject", np.random.default_rng(0).uniform(20, 70, 8), {"units": "years"}),
        group=("subject", np.array(["control", "patient"] * 4, object)),
    )
    return x.fme.fit(formula="minute", correlation="independent")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def own(fit, at=None):
    return DECIBELS * fit.fme.band_power(ALPHA, at=at).estimate.squeeze("band").values


@pytest.mark.parametrize(("formula", "term"), [("age", "age"), ("group * scale(age)", "group:age")])
def test_a_covariate_between_subjects_is_a_scatter_with_its_line(fit, ax, formula, term):
    fit.fme.pool("subject", formula=formula).fme.plot.subjects(ALPHA, term, ax=ax)
    groups = [slice(0, None, 2), slice(1, None, 2)] if "group" in term else [slice(None)]
    for members, dots, line in zip(groups, ax.lines[::2], ax.lines[1::2], strict=True):
        ages = fit.age.values[members]
        values = own(fit)[members]
        np.testing.assert_allclose(dots.get_data(), [ages, values], 1e-5)
        expected = np.polyval(np.polyfit(ages, values, 1), line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), expected, 1e-5)
    assert len(ax.collections) == len(groups)
    assert ax.get_xlabel() == "age (years)"


@pytest.mark.parametrize(("formula", "term"), [(None, "minute"), ("group", "minute:group")])
def test_along_a_covariate_of_the_trials_each_subject_has_a_line(fit, ax, formula, term):
    fit.fme.pool("subject", formula=formula).fme.plot.subjects(ALPHA, term, ax=ax)
    values = own(fit, {"minute": np.asarray(ax.lines[0].get_xdata())})
    groups = [values[::2], values[1::2]] if formula else [values]
    expected = np.vstack([[*curves, curves.mean(axis=0)] for curves in groups])
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected, 1e-5)


def test_two_covariates_are_refused(fit):
    with pytest.raises(xfme.XfmeError, match="takes one covariate"):
        fit.fme.pool("subject", formula="age").fme.plot.subjects(ALPHA, "minute:age")
