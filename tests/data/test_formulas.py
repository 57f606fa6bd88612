import numpy as np
import pandas as pd
import pytest

from firmlab import FirmlabError
from firmlab.data.formulas import equation

DATA = pd.DataFrame(
    {
        "rd": [0, 1, np.e, 1],
        "Firm size": [1, 2, 3, None],
        "sector": list("abab"),
        "age": [2, 4, 6, 8],
    }
)


def test_rows_stay_in_place_with_missing_values_marked():
    built = equation("log(rd) ~ `firm size` + C(sector) + center(age)", DATA, "outcome")
    np.testing.assert_array_equal(built.outcome, [np.nan, 0, 1, 0])
    np.testing.assert_array_equal(built.regressors[:3], [[1, 1, 0, -2], [1, 2, 1, 0], [1, 3, 0, 2]])
    assert built.is_complete.tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("rd ~ sector", r"write C\(sector\)"),
        ("rd ~ agee", "Did you mean 'age'"),
        ("rd ~ ~", "outcome is not a valid formula"),
        ("rd ~ lag(age)", "row above"),
        ("age", "outcome must have the form"),
        ("rd + age ~ 1", "one numeric response"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(FirmlabError, match=message):
        equation(formula, DATA, "outcome")
