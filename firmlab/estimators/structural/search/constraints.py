"""The paper's consistency constraints (3.5 to 3.7), and the depreciation that they imply."""

from functools import cache

import numpy as np
from scipy.optimize import brentq

from firmlab.errors import EstimationError
from firmlab.estimators.structural.search.fixed_point import fixed_point
from firmlab.estimators.structural.search.sample import Searches
from firmlab.models.rd_search.ideas import Ideas
from firmlab.numerics.arrays import BoolArray, FloatArray

_INDIFFERENCE = 1e-8  # a premium this small breaks nothing: the marginal firm's is zero
_HEAP = 3  # this many firms do not share the steepest fall by chance


def broken_constraints(
    searches: Searches, ideas: Ideas, last_threshold: FloatArray
) -> dict[str, BoolArray]:
    """The firms whose conduct the model rules out at these parameters."""
    searched, premium = searches.steps > 0, _last_premium(searches, ideas)
    outcome = np.where(searches.fell_back, 1 + searches.options.fallback_margin, 1 + 1e-9)
    return {
        "end_of_search": searched & (searches.after * outcome < last_threshold),
        "continued_search": searched & (premium < -_INDIFFERENCE),
        "non_participation": ~searched & (premium > _INDIFFERENCE),
    }


def contradicts_boundary(searches: Searches, ideas: Ideas) -> bool:
    """Whether some firm did what no rate at or above the boundary's would have it do."""
    margin = 1 + searches.options.fallback_margin
    too_long = (searches.steps > 0) & (_last_premium(searches, ideas) < -_INDIFFERENCE)
    return bool((too_long | (searches.after * margin < searches.firms.default)).any())


def least_depreciation(searches: Searches) -> tuple[Searches, str]:
    """The sample at the least depreciation that explains it, and what set that level.

    Every searching firm must have wanted its last step, at the rate estimated with that very
    depreciation (the paper's 5.2.3). In the full likelihood no firm may end below its default.
    """

    @cache
    def least_premium(kept: float) -> float:
        trial = searches.at(1 - kept)
        return float(_last_premium(trial, fixed_point(trial))[trial.steps > 0].min())

    kept, source = 1.0, "its lower limit of zero"
    if searches.options.likelihood == "full":
        ratios = searches.after / searches.before
        if ratios.min() < 1:
            kept, source = float(ratios.min()), "the steepest fall in productivity"
        # Firms that keep their default reveal depreciation itself. Raising it to suit an estimated
        # rate would turn every one of them into an adopter.
        if np.count_nonzero(ratios <= kept * (1 + searches.options.fallback_margin)) >= _HEAP:
            return searches.at(1 - kept), "the firms that kept their default"
    if kept > 1e-12 and least_premium(kept) >= 0:
        return searches.at(1 - kept), source
    while kept > 1e-12:
        if least_premium(kept / 2) >= 0:
            kept = brentq(least_premium, kept / 2, kept, xtol=1e-11 * kept)
            return searches.at(1 - kept), "the continued-search constraints"
        kept /= 2
    raise EstimationError(
        "No depreciation below 1 explains why these firms searched as long as they did. Check "
        "productivity for outliers, and that R&D, investment and capital are in the same money."
    )


def _last_premium(searches: Searches, ideas: Ideas) -> FloatArray:
    """What a firm stood to gain from its last step, or from a first if it took none."""
    return searches.firms.search_premium(ideas, np.maximum(searches.steps - 1, 0))
