"""Pooled fits of the real studies: what is found, and what is found by chance.

The folder XFME_DATA holds the recordings.
"""

import mne
import numpy as np
import xarray as xr
from harness import mean_width, print_table, recording, runs_from_command_line
from permutations import cluster_p, max_t_p, peers

import xfme


def effects(fit: xr.Dataset, term: str) -> xr.DataArray:
    """Each subject's unthresholded effect."""
    return fit.gls_estimate.sel(parameter=term).fme.idwt().astype(float)


def arithmetic(fit: xr.Dataset) -> None:
    study = xfme.pool(fit, "subject", formula="sex + age")
    tested = study.fme.test("condition", adjust="resample").p_value
    band = study.fme.band("condition", across="channel")
    power = 10 / np.log(10) * study.fme.band_power({"alpha": (8, 13)}, term="condition")
    rows = []
    for name in ("O1", "O2", "Pz"):
        below = band.frequency[band.upper.sel(channel=name) < 0].values
        change = "{:.1f} ({:.1f} to {:.1f})".format(
            *power.sel(channel=name).to_dataarray().values.flat
        )
        rows.append([name, f"{tested.sel(channel=name):.1g}", change, " ".join(map(str, below))])
    print_table("Task less rest", ["channel", "p", "8-13 Hz, dB", "band below 0, Hz"], rows)
    found = study.fme.clusters("condition")
    print(found[["p_value", "mass"]].to_dataframe().head(3))
    for term in ("sex", "age", "condition:sex", "condition:age"):
        print(term, study.fme.test(term, adjust="resample").p_value.min().item())


def shuffled(fit: xr.Dataset, n_runs: int) -> None:
    """Subjects trade their labels, so that no term between subjects has an effect."""
    rng = np.random.default_rng(0)
    terms = ("sex", "age", "condition:sex", "condition:age")
    counts = np.zeros((len(terms), 2))
    for _ in range(n_runs):
        order = rng.permutation(fit.sizes["subject"])
        labels = {name: ("subject", fit[name].values[order]) for name in ("sex", "age")}
        study = fit.assign_coords(labels).fme.pool("subject", formula="sex + age")
        for row, term in zip(counts, terms, strict=True):
            tested = study.fme.test(term, adjust="resample").p_value
            row += [(p <= 0.05).any().item() for p in (tested, study.fme.clusters(term).p_value)]
    rows = [[t, *(f"{n / n_runs:.1%}" for n in row)] for t, row in zip(terms, counts, strict=True)]
    print_table("Shuffled labels, over 19 channels", ["term", "`test`", "`clusters`"], rows)


def drawn_again(fit: xr.Dataset, n_runs: int) -> None:
    """Samples drawn with replacement from the 36 subjects, whose mean is then the truth."""
    rng = np.random.default_rng(0)
    truth = effects(fit, "condition").mean("subject")
    rows = []
    for size in (12, 36):
        covered = []
        widths = []
        for _ in range(n_runs):
            some = fit.isel(subject=rng.integers(fit.sizes["subject"], size=size))
            band = some.fme.pool("subject").fme.band("condition", across="channel")
            covered.append(((band.lower < truth) & (truth < band.upper)).all())
            widths.append(mean_width(band))
        rows.append([size, f"{np.mean(covered):.1%}", f"{np.mean(widths):.2f}"])
    print_table("Bands across 19 channels", ["subjects", "covers", "width"], rows)


def flipped(fit: xr.Dataset, n_runs: int) -> None:
    """Eight subjects' effects get random signs. Holm's method then needs the parametric tail."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(n_runs):
        some = fit.isel(subject=rng.choice(fit.sizes["subject"], 8, replace=False))
        some["gls_estimate"].loc[{"parameter": "condition"}] *= rng.choice([-1, 1], (8, 1, 1))
        tested = some.fme.pool("subject").fme.test("condition", adjust="holm")
        found.append((tested.p_value <= 0.05).any())
    print(f"\nRandom signs, 8 subjects, Holm over 19 channels: {np.mean(found):.1%}")


def few_subjects(fit: xr.Dataset, n_runs: int) -> None:
    """How often nine of the subjects show the task's real effect, in a channel by itself."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(n_runs):
        some = fit.isel(subject=rng.permutation(fit.sizes["subject"])[:9])
        ours = some.fme.pool("subject").fme.test("condition").p_value.values
        curves = effects(some, "condition").transpose("channel", ...).values
        theirs = [peers(one, None, None, check=False) for one in curves]
        found.append(np.column_stack([ours, theirs]) <= 0.05)
    row = [f"{share:.1%}" for share in np.mean(found, axis=(0, 1))]
    print_table("Nine subjects", ["`test`", "MNE's clusters", "max-t"], [row])


def detection(x: xr.DataArray) -> None:
    rows = []
    for name, tapers in (("Hann", {}), ("three", {"n_tapers": 3})):
        fit = x.fme.fit(formula="detected", fmax=100, predict=False, **tapers)
        study = fit.fme.pool("subject")
        curves = effects(fit, "detected").values
        ours = study.fme.test("detected").p_value, study.fme.clusters("detected").p_value.min()
        rows.append([name, *(f"{p:.3f}" for p in (*ours, cluster_p(curves), max_t_p(curves)))])
    print_table("meg_shin", ["tapers", "`test`", "`clusters`", "MNE's clusters", "max-t"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    runs = runs_from_command_line(__doc__, default=400)
    detection(recording("meg_shin"))
    options = {"formula": "condition", "n_tapers": 3, "fmax": 45, "predict": False}
    subjects = recording("eeg_arithmetic").fme.fit(**options)
    arithmetic(subjects)
    drawn_again(subjects, runs)
    flipped(subjects, runs)
    few_subjects(subjects, runs // 4)
    shuffled(subjects, runs)
