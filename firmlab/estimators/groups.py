"""Fitting one estimator to each industry, or any other group, of a table."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from firmlab.data.columns import column
from firmlab.errors import DataError, EstimationError, FirmlabError, warn
from firmlab.estimators.estimate import Estimate, Estimator

MAX_GROUPS = 1000


def fit_by(estimator: Estimator, data: pd.DataFrame, by: str) -> dict[str, Estimate]:
    """One fit for each value of the column `by`, in sorted order.

    A group that cannot be fitted is left out with a warning that gives the reason. Each fit's
    `rows` keeps the index of its group's rows in `data`.
    """
    if unlabelled := int(column(data, by).isna().sum()):
        warn(f"{unlabelled:,} rows have no '{by}' and are in no group.")
    fits, failures = {}, {}
    for label, rows in split_by(data, by):
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = estimator.fit(rows)
        except FirmlabError as problem:
            failures[label] = problem
            continue
        fits[label] = replace(fit, title=f"{fit.title}, {by} {label}")
        for warning in caught:
            warnings.warn(f"{by} {label}: {warning.message}", warning.category, stacklevel=2)
    if not fits:
        label, reason = next(iter(failures.items()))
        raise EstimationError(f"No group could be fitted. In {by} {label}: {reason}") from reason
    for label, reason in failures.items():
        warn(f"{by} {label} is left out: {reason}")
    return fits


def split_by(data: pd.DataFrame, by: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each group's label and rows."""
    codes, values = pd.factorize(column(data, by), sort=True)
    if not 0 < len(values) <= MAX_GROUPS:
        raise DataError(f"'{by}' has {len(values):,} values; it needs 1 to {MAX_GROUPS:,} groups.")
    for code, value in enumerate(values):
        whole = isinstance(value, float) and value.is_integer()
        yield str(int(value) if whole else value), data[codes == code]
