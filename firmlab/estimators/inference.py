"""The one way to cluster errors, to bootstrap firms and to test restrictions."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from firmlab.errors import EstimationError, FirmlabError, OptionError, warn
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.numerics.seeds import Seed, generator
from firmlab.options import Options, option

FEW_CLUSTERS = 30  # below this, clustered standard errors are noticeably too small


class Bootstrapped(Options):
    """The options of an estimator that offers a firm bootstrap."""

    bootstrap: int = option(0, "Firm-bootstrap draws for standard errors; 0 for none.", at_least=0)
    seed: int = option(0, "Seed of the estimator's random draws.", at_least=0)


def sum_by_firm(rows: FloatArray, firm: IntArray, n_firms: int | None = None) -> FloatArray:
    """Add up a (rows, columns) array within each firm."""
    n_firms = int(firm.max()) + 1 if n_firms is None else n_firms
    return np.column_stack([np.bincount(firm, cells, n_firms) for cells in rows.T])


def cluster_cov(influence: FloatArray, firm: IntArray | None = None) -> FloatArray:
    """The covariance of an estimate whose error is the sum of the rows of `influence`.

    Rows are added up within `firm` first; without it, each row is a cluster of its own.
    """
    totals = influence if firm is None else sum_by_firm(influence, firm)
    clusters = len(totals) if firm is None else np.count_nonzero(np.bincount(firm))
    if clusters < 2:
        raise EstimationError("Standard errors cluster by firm, which needs at least two firms.")
    return np.asarray(totals.T @ totals * (clusters / (clusters - 1)))


@dataclass(frozen=True)
class Bootstrap:
    """The statistics of the draws that could be fitted, and why the others could not."""

    draws: FloatArray
    failures: dict[str, int]

    @property
    def cov(self) -> FloatArray:
        return np.atleast_2d(np.cov(self.draws, rowvar=False))

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {"bootstrap_draws": len(self.draws), "bootstrap_failed": sum(self.failures.values())}


def firm_bootstrap(
    statistic: Callable[[IntArray], FloatArray], n_firms: int, draws: int, seed: Seed
) -> Bootstrap:
    """Resample whole firms. Failed draws are counted, never redrawn.

    `statistic` gets the number of copies of each firm, to use as weights or to pass to
    `Panel.resample`.
    """
    if draws < 2:
        raise OptionError(f"bootstrap needs at least 2 draws, not {draws}.")
    random = generator(seed)
    results, failures = [], Counter[str]()
    for _ in range(draws):
        copies = np.bincount(random.integers(n_firms, size=n_firms), minlength=n_firms)
        try:
            result = statistic(copies)
        except (FirmlabError, np.linalg.LinAlgError) as problem:
            failures[str(problem)] += 1
            continue
        if np.isfinite(result).all():
            results.append(result)
        else:
            failures["The estimate is not finite."] += 1
    if failures:
        message = (
            f"{failures.total()} of {draws} bootstrap draws failed, most often with: "
            f"{failures.most_common(1)[0][0]}"
        )
        if len(results) < max(2, draws / 2):
            raise EstimationError(message)
        warn(f"{message} The standard errors use the other draws, and may be too small.")
    return Bootstrap(np.array(results), dict(failures))


def wald_test(departures: FloatArray, cov: FloatArray) -> dict[str, float]:
    """The chi-squared test that `departures`, with covariance `cov`, are all zero."""
    departures = np.atleast_1d(departures)
    statistic = float(departures @ np.linalg.solve(np.atleast_2d(cov), departures))
    degrees = len(departures)
    if degrees == 1:  # the usual case, which spares a quick command the import of scipy
        p_value = math.erfc(math.sqrt(max(statistic, 0.0) / 2))
    else:
        from scipy.special import chdtrc

        p_value = float(chdtrc(degrees, statistic))
    return {"statistic": statistic, "df": degrees, "p_value": p_value}
