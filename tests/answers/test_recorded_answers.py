"""Every kind of fit gives the answers that were recorded of it, whether it is lazy or not."""

import pytest
from digests import changes
from record import CASES, RECORDS, STORED, answers, recorded

TOLERANCES = {"float64": 1e-9, "float32": 1e-5}
# The optimum of a strong serial correlation differs by about 1e-7 between processors, and by
# 1e-6 where the decay is close to 1.
LOOSER = {"many-blocks": 1e-6, "course": 1e-5}


@pytest.mark.parametrize("mode", ["eager", "lazy"])
@pytest.mark.parametrize("name", CASES)
def test_the_answers_are_those_recorded(name, mode):
    kept = recorded(name)
    found = answers(name, mode == "lazy")
    assert CASES[name].questions.keys() == kept.keys(), f"{name} has not been recorded as it is"
    dtype = kept["variables"]["variables"]["population"]["dtype"]
    tolerance = LOOSER.get(name, TOLERANCES[dtype])
    lines = [
        f"{name} ({mode}) / {change}"
        for question, answer in found.items()
        for change in changes(kept[question], answer, tolerance, question)
    ]
    if lines:
        pytest.fail("\n".join([f"{len(lines)} differences:", *lines[:40]]), pytrace=False)


def test_every_record_and_every_stored_fit_is_a_case():
    assert {path.name.removesuffix(".json.xz") for path in RECORDS.glob("*.xz")} == set(CASES)
    assert {path.name.removesuffix(".zarr.zip") for path in STORED.glob("*.zip")} <= set(CASES)
