import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmlab.data.enterprises import aggregate_enterprises
from firmlab.errors import DataError, OptionError


@pytest.fixture
def register():
    rows = [
        ("A", "large", 1, 10.0, 1, 0),
        ("A", "small", 0, None, None, None),
        ("B", "small", 1, 4.0, 1, 1),
        ("B", "small", 1, None, 0, 0),
        ("C", "idle", 1, None, 0, None),
        ("C", "large", 0, None, None, None),
        ("D", "idle", 1, None, 0, 0),
        ("D", "idle", 0, None, None, None),
        ("E", "unsampled", 0, None, None, None),
        (None, "large", 1, 20.0, 1, 0),
    ]
    names = ["firm", "stratum", "surveyed", "rd", "innovates", "constrained"]
    return pd.DataFrame(rows, columns=names, index=[7] * len(rows)).assign(year=2000)


def test_a_worked_example(register):
    before = register.copy()
    firms = aggregate_enterprises(register, "rd", flags="constrained", innovation="innovates")
    assert firms["firm"].tolist() == ["A", "B", "C", "D"]
    assert firms["rd"].tolist() == [12, 4, 15, 0]
    assert firms["innovates"].tolist() == [1, 1, 1, 0]  # C through its unsurveyed enterprise
    np.testing.assert_array_equal(firms["constrained"], [0, 1, np.nan, 0])
    assert firms["surveyed_enterprises"].tolist() == [1, 2, 1, 1]
    assert firms.attrs["dropped"] == {
        "enterprises with no firm": 1,
        "firms with no surveyed enterprise": 1,
    }
    pd.testing.assert_frame_equal(register, before)


@given(st.integers(0, 1000))
def test_agrees_with_the_equation_written_as_loops(seed):
    random = np.random.default_rng(seed)
    register = pd.DataFrame(random.integers(0, [25, 2, 2, 2, 2], (300, 5)))
    register.columns = ["firm", "year", "sector", "size", "surveyed"]
    register["rd"] = random.exponential(size=300)
    firms = aggregate_enterprises(register, ["rd"], stratum=["sector", "size"])
    survey = register[register["surveyed"] == 1]
    means = survey.groupby(["year", "sector", "size"])["rd"].mean().to_dict()
    totals = {}
    for row in register.itertuples():
        value = row.rd if row.surveyed else means[row.year, row.sector, row.size]
        totals[row.firm, row.year] = totals.get((row.firm, row.year), 0) + value
    expected = {key: totals[key] for key in zip(survey["firm"], survey["year"], strict=True)}
    assert firms.set_index(["firm", "year"])["rd"].to_dict() == pytest.approx(expected)


def test_one_wave_needs_no_year(register):
    firms = aggregate_enterprises(register[:4].drop(columns="year"), "rd", year=None)
    assert firms["rd"].tolist() == [14, 8]  # a surveyed enterprise with no answer gets the mean


def test_refusals_name_the_cause(register):
    with pytest.raises(DataError, match="year 2000, stratum idle has a value of 'rd'"):
        aggregate_enterprises(register, "rd")
    with pytest.raises(DataError, match="'surveyed' must be 0 or 1"):
        aggregate_enterprises(register.assign(surveyed=2), "rd")
    with pytest.raises(DataError, match="row 1 has no year or no stratum"):
        aggregate_enterprises(register.assign(stratum=None), "rd")
    with pytest.raises(OptionError, match="two columns named 'rd'"):
        aggregate_enterprises(register, "rd", flags="rd")


def test_a_label_read_as_a_number_and_as_text_is_one_label():
    register = pd.DataFrame(
        {
            "firm": [7, "7", "B", None],
            "stratum": [1, "1", "1", "x"],
            "surveyed": [1, 0, 1, 1],
            "rd": [10, None, 4, 1],
        },
        index=[3, 3, 1, 0],
    )
    firms = aggregate_enterprises(register, "rd", year=None)
    assert dict(zip(firms["firm"], firms["rd"], strict=True)) == {7: 17, "B": 4}
