import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmlab import DataError
from firmlab.data.panel import Panel

FIRM_YEARS = st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 8)), min_size=1, unique=True)


def table(keys):
    return pd.DataFrame(keys, columns=["firm", "year"]).assign(sales=np.arange(len(keys)) + 1.0)


def build(data):
    return Panel.from_frame(data, "firm", "year", ["sales"])


@given(FIRM_YEARS, st.integers(-3, 3))
def test_leads_match_a_dictionary_lookup(keys, years):
    data = table(keys)
    sales = dict(zip(keys, data.sales, strict=True))
    panel = build(data)
    found = panel.aligned({"lead": panel.lead(panel["sales"], years)}, data).lead
    np.testing.assert_array_equal(found, [sales.get((f, t + years), np.nan) for f, t in keys])


def test_copies_of_a_firm_are_separate_firms():
    drawn = build(table([("a", 1), ("a", 2), ("b", 3), ("c", 3)])).resample(np.array([2, 0, 1]))
    assert drawn.firm.tolist() == [0, 0, 1, 1, 2]
    np.testing.assert_array_equal(drawn.lag(drawn["sales"]), [np.nan, 1, np.nan, 1, np.nan])


def test_dropped_rows_are_counted_by_reason():
    data = pd.DataFrame({"firm": [1, None, 2, 3], "year": 1, "sales": [1, 2, None, 4]})
    panel = build(data).complete(["sales"])
    assert panel.dropped == {"missing firm or year": 1, "missing sales": 1}
    assert panel.n_firms == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"year": [1, 1]}, "Duplicate firm-year: firm a, year 1 is in data rows 1 and 2"),
        ({"year": [1, 1.5]}, "1.5 in data row 2"),
        ({"sales": [1, "lots"]}, "'sales' has 'lots' in data row 2"),
        ({"sales": [1, -np.inf]}, "'-inf' in data row 2"),
    ],
)
def test_bad_cells_are_located(change, message):
    with pytest.raises(DataError, match=message):
        build(table([("a", 1), ("a", 2)]).assign(**change))


def test_a_firm_is_one_firm_whether_its_label_is_a_number_or_text():
    data = pd.DataFrame({"firm": [7, "7", 8.0, "8", "007", None], "year": [1, 2, 1, 2, 1, 1]})
    panel = Panel.from_frame(data, "firm", "year", [])
    assert panel.source_row.tolist() == [4, 0, 1, 2, 3]
    assert panel.firm.tolist() == [0, 1, 1, 2, 2]
