"""What the generated suites draw from: designs, formulas, kinds of fit and questions.

A new feature joins the suites by one entry in a registry:

- A transform of a covariate goes into `TRANSFORMS`, with its columns written from their
  definition. A way to cross or nest variables goes into `SHAPES`, and a coding into `CODINGS`.
  The oracle then draws them.
- A model goes into `TRIAL_MODELS` or `SUBJECT_MODELS`, with all the formulas that spell it.
- A quantity, or an option that makes another kind of fit, goes into `KINDS`.
- A question goes into `QUESTIONS`. It is asked of every kind that has what it `needs`.
- A change that must not matter goes into `CHANGES` in `test_invariance.py`.

Only public names of xfme are used, and nothing here shares code with its designs.
"""

import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.interpolate
import xarray as xr
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

import xfme

LEVELS = {"a": ("p", "q", "r"), "b": ("u", "v"), "c": ("m", "n"), "group": ("ill", "well")}
RANGES = {"x": (1.0, 3.0), "z": (2.0, 9.0), "age": (20.0, 70.0)}
BETWEEN = ("group", "age")  # the variables that describe subjects
BANDS = {"low": (4, 8), "high": (8, 13.3)}  # They share a bin, and one ends between two bins.
FS = 64


def is_long():
    return settings.default is settings.get_profile("long")


def examples(quick, long):
    """Settings with this many examples in each profile. They are too slow to be shrunk."""
    return settings(
        max_examples=long if is_long() else quick,
        phases=[Phase.explicit, Phase.generate],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )


@contextmanager
def remarks_silenced():
    """Ignore the warnings with which xfme repeats its remarks. Other categories stay errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


# Formulas for the oracle


@dataclass(frozen=True)
class Transform:
    """A function of a covariate. `columns(values, observed)` spans it, without the constant."""

    text: str
    columns: Callable
    is_slope: bool = False  # It is one column, so it has one effect.
    has_origin: bool = True  # Its definition says where all its columns are zero.


def centred_powers(values, observed):
    return np.stack([values**k - np.mean(observed**k) for k in (1, 2)], axis=-1)


def b_splines(values, observed):
    knots = np.repeat(np.quantile(observed, [0, 0.5, 1]), [4, 1, 4])
    return scipy.interpolate.BSpline(knots, np.eye(5), 3)(values)[..., 1:]


def natural_splines(values, observed):
    knots = np.quantile(np.unique(observed), np.linspace(0, 1, 4))
    return scipy.interpolate.CubicSpline(knots, np.eye(4), bc_type="natural")(values)[..., 1:]


def slope(text, column):
    return Transform(text, lambda v, observed: column(v, observed)[..., None], is_slope=True)


TRANSFORMS = {
    "plain": slope("{0}", lambda v, _: v),
    "log": slope("log({0})", lambda v, _: np.log(v)),
    "center": slope("center({0})", lambda v, seen: v - seen.mean()),
    "scale": slope("scale({0})", lambda v, seen: (v - seen.mean()) / seen.std(ddof=1)),
    "square": Transform("({0} + I({0} ** 2))", lambda v, _: np.stack([v, v**2], axis=-1)),
    "poly": Transform("poly({0}, 2)", centred_powers),
    "bs": Transform("bs({0}, df=4)", b_splines),
    "cr": Transform("cr({0}, df=4)", natural_splines, has_origin=False),
}


@dataclass(frozen=True)
class Coding:
    """A factor's coding. `origin(n)` weighs its levels where all its columns are zero."""

    text: str
    origin: Callable


CODINGS = {
    "first": Coding("{0}", lambda n: np.eye(n)[0]),
    "second": Coding("C({0}, contr.treatment({1[1]!r}))", lambda n: np.eye(n)[1]),
    "last": Coding("C({0}, levels={2!r})", lambda n: np.eye(n)[-1]),
    "sum": Coding("C({0}, contr.sum)", lambda n: np.full(n, 1 / n)),
}

# Each formula has its terms beside it, so that the oracle parses no formula.
SHAPES = {
    "{a}": "a",
    "{x}": "x",
    "{a} + {b} + {x}": "a b x",
    "{a} * {b}": "a b a:b",
    "{a} / {b}": "a a:b",
    "{a} * {x}": "a x a:x",
    "{a} / {x}": "a a:x",
    "{x} / {a}": "x x:a",
    "{a} * {b} * {c}": "a b c a:b a:c b:c a:b:c",
    "{a} / {b} + {c} * {x}": "a a:b c x c:x",
    "{a} * {b} * {x}": "a b x a:b a:x b:x a:b:x",
    "{b} + {x} * {z}": "b x z x:z",
    "{a} * {b} + {b} * {x} + {c} / {z}": "a b a:b x b:x c c:z",
}
SUBJECT_SHAPES = {
    "": "",
    "{group}": "group",
    "{age}": "age",
    "{group} + {age}": "group age",
    "{group} * {age}": "group age group:age",
    "{group} / {age}": "group group:age",
}


@dataclass(frozen=True)
class Formula:
    """A shape, and the name of a coding or a transform for each of its variables."""

    shape: str
    spelling: dict

    @property
    def terms(self):
        return [tuple(term.split(":")) for term in (SHAPES | SUBJECT_SHAPES)[self.shape].split()]

    @property
    def factors(self):
        return [name for name in self.spelling if name in LEVELS]

    @property
    def is_crossed(self):
        return "/" not in self.shape

    @property
    def text(self):
        return self.shape.format(**{name: self.spelt(name) for name in self.spelling}) or None

    def spelt(self, name):
        if name not in LEVELS:
            return TRANSFORMS[self.spelling[name]].text.format(name)
        return CODINGS[self.spelling[name]].text.format(name, LEVELS[name], [*LEVELS[name]][::-1])

    def has_effect(self, name):
        """Whether a variable has a term to itself, and its effect is a single number."""
        is_single = name in LEVELS or TRANSFORMS[self.spelling[name]].is_slope
        return is_single and (name,) in self.terms


@st.composite
def formulas(draw, shape, transforms=tuple(TRANSFORMS)):
    """A shape, with any codings and transforms."""
    terms = Formula(shape, {}).terms
    spelling = {}
    for name in dict.fromkeys(name for term in terms for name in term):
        choices = list(CODINGS if name in LEVELS else transforms)
        # Without the main effect of what it is crossed with, a covariate's origin is in the model.
        if name in RANGES and shape.startswith(f"{{{name}}} /"):
            choices = [choice for choice in choices if TRANSFORMS[choice].has_origin]
            # `(x + y) / a` nests `a` in the product of x and y, which is another shape.
            choices = [choice for choice in choices if " + " not in TRANSFORMS[choice].text]
        spelling[name] = draw(st.sampled_from(choices))
    return Formula(shape, spelling)


# What a question is about


@dataclass(frozen=True)
class Ask:
    """A mean, an effect or a joint test.

    `effect` maps a factor to a level and the one that is taken from it, and a covariate to None.
    Several entries make an interaction. `name` is a term that is passed on as it is.
    """

    effect: dict = field(default_factory=dict)
    at: dict | str | None = "average"
    name: str | None = None

    @property
    def is_mean(self):
        return not (self.effect or self.name)

    @property
    def setting(self):
        return self.at if isinstance(self.at, dict) else {}

    def term(self, spelt=str):
        """Write the effect as a contrast. `spelt` gives the name of a covariate's column."""
        if not self.effect:
            return self.name
        products = [(1, [])]
        for name, pair in self.effect.items():
            parts = [(1, spelt(name))]
            if pair:
                parts = [(1, f"{name}[{pair[0]}]"), (-1, f"{name}[{pair[1]}]")]
            products = [(s * t, [*names, part]) for s, names in products for t, part in parts]
        signed = (f"{'+' if sign > 0 else '-'} {':'.join(names)}" for sign, names in products)
        return " ".join(signed).removeprefix("+ ")


@st.composite
def asks(draw, *stages):
    """A mean or an effect, for the formula of the trials and perhaps that of the subjects."""
    effect = {}
    at = {}
    for formula in stages:
        terms = [term for term in formula.terms if all(map(formula.has_effect, term))]
        for name in draw(st.sampled_from([(), *terms]) if terms else st.just(())):
            levels = draw(st.permutations(LEVELS[name])) if name in LEVELS else None
            effect[name] = levels and tuple(levels[:2])
        for name in formula.spelling:
            if name not in effect and draw(st.booleans()):
                inside = np.interp([0.3, 0.45, 0.7], [0, 1], RANGES.get(name, (0, 1))).tolist()
                at[name] = draw(st.sampled_from(LEVELS.get(name, inside)))
    return Ask(effect, at or "average")


# Data


def trial_labels(rng, factors, least, extra, run=1):
    """Uneven cells of at least `least` runs each, in random order, and both covariates."""
    shape = [len(LEVELS[name]) for name in factors]
    n_cells = int(np.prod(shape))
    more = rng.choice(n_cells, extra, p=rng.dirichlet(np.ones(n_cells)))
    cells = np.repeat(rng.permutation([*np.repeat(range(n_cells), least), *more]), run)
    codes = np.unravel_index(cells, shape) if factors else []
    labels = {
        name: np.array(LEVELS[name], object)[code]
        for name, code in zip(factors, codes, strict=True)
    }
    # The covariates follow the cells, so a mean of products is not a product of means.
    for name in ("x", "z"):
        share = 0.8 * rng.uniform(size=cells.size) + 0.2 * rng.uniform(size=n_cells)[cells]
        labels[name] = np.interp(share, [0, 1], RANGES[name])
    return labels


def subject_labels(rng, n):
    """Two groups of unequal size, whose ages cover the range."""
    ages = np.linspace(*RANGES["age"], n) + rng.uniform(-2, 2, n)
    order = rng.permutation(n)
    groups = np.array(LEVELS["group"], object)[(np.arange(n) % 2) | (np.arange(n) == 4)]
    return {"group": groups[order], "age": ages[order]}


def recording(rng, labels, channels):
    """One second in each trial, of coupled channels with a peak that depends on the labels."""
    n = len(labels["x"])
    frequency = np.fft.rfftfreq(FS, 1 / FS)
    height = 3 + 0.3 * labels["x"] + rng.normal(0, 0.2) + rng.normal(0, 0.2, n)
    for name in labels.keys() & LEVELS.keys():
        height = height + 0.4 * (labels[name] == LEVELS[name][1])
    peak = np.exp(-((frequency - 10) ** 2) / 6)
    log_power = height[:, None] * peak - np.log(frequency.clip(1))
    noise = rng.normal(size=(len(channels), n, FS)) + 0.7 * rng.normal(size=(n, FS))
    return xr.DataArray(
        np.fft.irfft(np.fft.rfft(noise) * np.exp(log_power / 2)),
        dims=("channel", "replicate", "time"),
        coords={"channel": list(channels), "time": np.arange(FS) / FS}
        | {name: ("replicate", values) for name, values in labels.items()},
    )


def sessions(recordings, labels):
    """Join recordings along `session`. Each keeps its own labels of the trials."""
    names = [name for name, own in recordings[0].coords.items() if own.dims == ("replicate",)]
    joined = xr.concat(recordings, "session", coords=names, compat="equals", join="exact")
    labels = {"session": [f"s{number:02}" for number in range(len(recordings))]} | labels
    return joined.assign_coords({name: ("session", values) for name, values in labels.items()})


# Models, kinds of fit and questions for the changes that must not matter


@dataclass(frozen=True)
class Model:
    """Formulas that span the same columns. Each question is answered for the first."""

    spellings: tuple
    covariate: str = "x"
    is_linear: bool = True  # The covariate has one slope.
    has_free_origin: bool = True  # Adding to the covariate leaves the span as it is.
    learns_basis: bool = False  # The first spelling takes a centre or knots from the data.


TRIAL_MODELS = {
    "crossed factors": Model(
        (
            "a * b + x",
            "x + b * a",
            "a / b + x",
            "C(a, contr.sum) * C(b, contr.sum) + center(x)",
            "C(a, contr.treatment('r')) * C(b, levels=['v', 'u']) + x",
        )
    ),
    "crossed slope": Model(
        ("a * x + b", "a / x + b", "b + a + a:x", "C(a, contr.helmert) * center(x) + b")
    ),
    "centred slope": Model(
        ("a + b * center(x)", "C(a, contr.sum) + b * x", "a + b / x"), learns_basis=True
    ),
    "logarithm": Model(
        ("a + b * log(x)", "a + b / log10(x)", "a + C(b, contr.sum) * log(x)"),
        is_linear=False,
        has_free_origin=False,
    ),
    "parabola": Model(
        (
            "a + b * poly(x, 2)",
            "a + b * poly(x, 2, raw=True)",
            "a + b * bs(x, df=2, degree=2)",
            "a + C(b, contr.sum) * poly(x, 2)",
        ),
        is_linear=False,
        learns_basis=True,
    ),
    "spline": Model(
        ("a + b + cr(x, df=3)", "cr(center(x), df=3) + b + C(a, contr.sum)"),
        is_linear=False,
        learns_basis=True,
    ),
    "previous trial": Model(("a + b + lag(x)", "lag(x) + C(a, contr.sum) + b"), "lag(x)"),
}
# For the quantities that are taken over the trials of a condition, and so take no covariate.
FACTORS_ALONE = Model(
    ("a * b", "b * a", "a / b", "C(a, contr.sum) * C(b, levels=['v', 'u'])"), is_linear=False
)
SUBJECT_MODELS = {
    "additive": Model(("group + age", "center(age) + C(group, contr.sum)"), "age"),
    "crossed": Model(("group * age", "group / age", "C(group, contr.sum) * center(age)"), "age"),
}


@dataclass(frozen=True)
class Kind:
    """A kind of fit: the layout of its data, and the calls that make it."""

    options: dict = field(default_factory=dict)  # of `fit`
    has: frozenset = frozenset({"curves", "spectra"})  # what questions may need
    prepare: Callable = lambda signal: signal
    run: int = 1  # the trials in a row that have one condition
    n_subjects: int = 0  # With up to 11, the default resamples are all the sign flips there are.
    n_visits: int = 1
    regions: dict | None = None
    during: tuple | None = None

    @property
    def is_power(self):
        """Whether its means follow the unit of the signal."""
        return "pairs" not in self.options and self.options.get("quantity") != "itc"


def bare_curves(signal):
    return signal.fme.periodogram(n_tapers=3, fmax=24).drop_attrs(deep=False)


def bare_surfaces(signal):
    """Spectrograms that are taken from a Dataset, and thinned to an uneven grid."""
    both = xr.Dataset({"signal": signal, "other": -signal})
    surfaces = both.fme.spectrogram(variable="signal", window="0.5s", step=0.125, fmax=24)
    return surfaces.isel(time=[0, 1, 2, 4], frequency=[1, 2, 3, 4, 5, 7, 10]).drop_attrs(deep=False)


def dated(signal):
    """Trials on consecutive days, with a year's break after the first twenty."""
    days = np.arange(signal.sizes["replicate"])
    dates = np.datetime64("2020-06-01") + (days + 365 * (days >= 20)).astype("timedelta64[D]")
    return signal.assign_coords(date=("replicate", dates))


SPECTRA = {"n_tapers": 3, "fmax": 24}
PAIRS = {"pairs": [("A", "B"), ("C", "A")], "fmax": 24}
REGIONS = {"front": {"A": 0.5, "B": 0.5}, "all": {"A": 0.25, "B": 0.25, "C": 0.5}}
MORLET = {"frequencies": [6, 8, 11, 13], "cycles": 3}
ONLY_CURVES = frozenset({"curves"})
KINDS = {
    "recording": Kind(SPECTRA),
    "blocked recording": Kind(SPECTRA | {"position": "date"}, prepare=dated, run=4),
    "grouped recording": Kind(SPECTRA | {"groups": "run"}),
    "region": Kind(SPECTRA, regions=REGIONS),
    "study": Kind(SPECTRA, frozenset({"curves", "spectra", "levels"}), n_subjects=9),
    "study with groups": Kind(SPECTRA, n_subjects=9, n_visits=2),
    "spectrogram": Kind({"window": 0.5, "step": 0.125, "fmax": 24}, during=(0.4, 0.8)),
    "pairs": Kind(PAIRS, frozenset({"curves", "coherence"})),
    "pooled pairs": Kind(PAIRS, frozenset({"curves", "coherence"}), n_subjects=9),
    "curves": Kind({"curve": "frequency"}, frozenset({"curves", "levels"}), bare_curves),
    "study with items": Kind(
        SPECTRA | {"items": "word"}, frozenset({"curves", "levels"}), n_subjects=9
    ),
    "surfaces": Kind(
        {"curve": ("time", "frequency")}, frozenset({"curves"}), bare_surfaces, during=(0.3, 0.8)
    ),
    "wpli over time": Kind(
        {"quantity": "wpli", "pairs": PAIRS["pairs"]} | MORLET, ONLY_CURVES, during=(0.4, 0.7)
    ),
}
if is_long():
    KINDS["wavelets"] = Kind(MORLET, ONLY_CURVES, during=(0.4, 0.7))
    KINDS["mean power"] = Kind(SPECTRA | {"quantity": "mean_power"}, ONLY_CURVES)
    KINDS["pooled itc"] = Kind({"quantity": "itc", "fmax": 24}, ONLY_CURVES, n_subjects=9)
    KINDS["pooled ppc"] = Kind(PAIRS | {"quantity": "ppc"}, ONLY_CURVES, n_subjects=9)
    for name in ("ordinary_coherence", "imaginary_coherence", "partial_coherence"):
        KINDS[name] = Kind(PAIRS | {"quantity": name}, ONLY_CURVES)
    KINDS["pooled region"] = replace(KINDS["region"], n_subjects=9)
    KINDS["pooled spectrogram"] = replace(KINDS["spectrogram"], n_subjects=9)


@dataclass(frozen=True)
class Question:
    """A public question, as `call(fit, term, at, kind)`."""

    call: Callable
    needs: str = "curves"
    takes: tuple = ("mean", "effect")  # or "joint", for a term of several columns
    gain: Callable = lambda result: 1  # how much of a shift of all log-spectra shows in a mean
    rtol: float = 1e-6
    may_refuse: Callable = lambda ask: False  # but then with and without any change


def ask_clusters(fit, term, at, kind):
    """Give each point its cluster's numbers, since clusters with one p-value have no order."""
    n = fit.sizes.get("pair") or fit.sizes["channel"]
    found = xfme.clusters(fit, term, at=at, neighbours=np.ones((n, n)))
    numbers = {name: np.append(0, found[name])[found.label] for name in ("p_value", "mass")}
    return xr.Dataset({name: found.label.copy(data=own) for name, own in numbers.items()})


def may_lack_blocks(ask):
    """Whether an effect may rest on too few subjects or runs to be resampled."""
    return bool(ask.setting) or None in ask.effect.values()


def ask_power(which):
    def call(fit, term, at, kind):
        return xfme.band_power(fit, BANDS, term, at=at, kind=which, during=kind.during)

    return call


def centroid(curves):
    return (np.exp(curves) * curves.frequency).sum("frequency") / np.exp(curves).sum("frequency")


def ask_measure(fit, term, at, kind):
    return xfme.measure(fit, centroid, term, at=at, during=kind.during)


def ask_against(fit, term, at, kind):
    """Compare the mean with its own average, which moves with it under a change of unit."""
    number = float(xfme.band(fit, at=at, simultaneous=False).estimate.mean())
    return xfme.test(fit, at=at, against=number)


def ask_peaks(fit, term, at, kind):
    return xfme.parameterize(fit, {"alpha": (7, 14)}, term, at=at, during=kind.during)


def ask_course(fit, term, at, kind):
    """The course is along the variable of which `at` lists several values."""
    (along,) = (name for name, values in at.items() if np.ndim(values))
    return xfme.course(fit, along, BANDS, term=term, at=at)


QUESTIONS = {
    "band": Question(lambda fit, term, at, _: xfme.band(fit, term, at=at)),
    "test": Question(
        lambda fit, term, at, _: xfme.test(fit, term, at=at), takes=("effect", "joint")
    ),
    "clusters": Question(ask_clusters, takes=("effect",), may_refuse=may_lack_blocks),
    "density": Question(ask_power("density")),
    # Resamples are in single precision, whose rounding a large t magnifies by about t² / n.
    "against": Question(ask_against, "levels", takes=("mean",), rtol=1e-4),
    "absolute": Question(ask_power("absolute"), "spectra"),
    "relative": Question(ask_power("relative"), "spectra", gain=lambda _: 0),
    "measure": Question(ask_measure, "spectra", gain=lambda _: 0),
    "parameterize": Question(ask_peaks, "spectra", gain=lambda result: result.measure == "offset"),
    "course": Question(
        ask_course,
        "spectra",
        ("course",),
        gain=lambda _: 0,
        rtol=1e-5,  # its critical value comes from resamples in single precision
        may_refuse=lambda ask: "lag(x)" in ask.setting,
    ),
    "coherence": Question(lambda fit, term, at, _: xfme.coherence(fit, term, at=at), "coherence"),
}
