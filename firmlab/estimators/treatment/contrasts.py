"""The growth of firms funded in every recent year, against each other history (Cerulli's 6.2)."""

import itertools

import numpy as np
import pandas as pd

from firmlab.numerics.arrays import FloatArray


def contrast_table(effects: FloatArray, cov: FloatArray, doses: FloatArray) -> pd.DataFrame:
    """All 2^(q+1) contrasts, from the effects α1, ..., α(q+1) of this and q earlier years' grants.

    A history's digits run from this year backwards. `doses` holds the same years for each row.
    """
    years = len(effects)
    histories = np.array(list(itertools.product((0, 1), repeat=years)))
    # With no grant before these years, a grant j years ago adds α(j+1) - α(j) to today's growth.
    growth = np.eye(years, dtype=int) - np.eye(years, k=-1, dtype=int)
    weights = (1 - histories) @ growth
    seen = np.bincount((doses != 0) @ 2 ** np.arange(years)[::-1], minlength=2**years)
    return pd.DataFrame(
        {
            "contrast": [_formula(row) for row in weights],
            "estimate": weights @ effects,
            "std_error": np.sqrt(np.einsum("ij,jk,ik->i", weights, cov, weights)),
            "rows": seen,
        },
        index=pd.Index(["".join(map(str, row)) for row in histories], name="history"),
    )


def _formula(weights: FloatArray) -> str:
    signed = [
        f"{'+' if weight > 0 else '-'} a{number}"
        for number, weight in reversed(list(enumerate(weights, start=1)))
        if weight
    ]
    return " ".join(signed).removeprefix("+ ") or "0"


def contrast_note(names: list[str]) -> str:
    meanings = ", ".join(f"a{number} is {name}" for number, name in enumerate(names, start=1))
    return (
        "Each contrast is the growth of firms funded in all these years less that of firms with "
        f"the history shown, this year first; {meanings}."
    )
