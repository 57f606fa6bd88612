"""Performance measures and their Monte Carlo standard errors.

The formulas are those of Morris, White and Crowther (2019), except where a comment says otherwise.
"""

import math
from statistics import NormalDist

import numpy as np

from firmlab.numerics.arrays import FloatArray

_CRITICAL = NormalDist().inv_cdf(0.975)
_UNDEFINED = (math.nan, math.nan)
Measure = tuple[float, float]  # a value and its Monte Carlo standard error


def performance(
    truth: float, estimate: FloatArray, std_error: FloatArray, lower: FloatArray, upper: FloatArray
) -> dict[str, float]:
    """How one estimator did on one parameter, over the replications in which it gave an answer."""
    error = estimate - truth
    mean = _mean(estimate)[0]
    bias, mse, spread = _mean(error), _mean(error**2), _spread(estimate)
    variances = std_error[np.isfinite(std_error)] ** 2
    model_se = _root(_mean(variances))
    has_interval = ~np.isnan(lower) & ~np.isnan(upper)
    lower, upper = lower[has_interval], upper[has_interval]
    measures = {
        "bias": bias,
        "relative_bias": (bias[0] / truth, bias[1] / abs(truth)) if truth else _UNDEFINED,
        "median_bias": _median(error),
        "empirical_se": spread,
        "model_se": model_se,
        "model_se_error": _ratio_less_one(model_se, spread),
        "mse": mse,
        "rmse": _root(mse),
        "coverage": _share((lower <= truth) & (truth <= upper)),
        "bias_eliminated_coverage": _share((lower <= mean) & (mean <= upper)),
        "rejection": _share((lower > 0) | (upper < 0)),
        "interval_width": _mean(upper - lower),
    }
    counts = {"n_std_errors": len(variances), "n_intervals": len(lower)}
    return {"truth": truth, "mean": mean} | _columns(measures) | counts


def paired(
    truth: float,
    estimate: FloatArray,
    reference: FloatArray,
    covers: FloatArray,
    reference_covers: FloatArray,
) -> dict[str, float]:
    """One estimator less another on the same panels, which cancels the noise that they share."""
    coverage = covers - reference_covers
    measures = {
        "bias_difference": _mean(estimate - reference),
        "mse_difference": _mean((estimate - truth) ** 2 - (reference - truth) ** 2),
        "coverage_difference": _mean(coverage[~np.isnan(coverage)]),
        "precision_gain": _precision_gain(estimate, reference),
    }
    return _columns(measures) | {"n_pairs": len(estimate)}


def _columns(measures: dict[str, Measure]) -> dict[str, float]:
    return {
        name + ending: float(number)
        for name, measure in measures.items()
        for ending, number in zip(("", "_mcse"), measure, strict=True)
    }


def _mean(values: FloatArray) -> Measure:
    if not len(values):
        return _UNDEFINED
    return float(values.mean()), _spread(values)[0] / math.sqrt(len(values))


def _spread(values: FloatArray) -> Measure:
    if len(values) < 2:
        return _UNDEFINED
    deviation = float(values.std(ddof=1))
    return deviation, deviation / math.sqrt(2 * (len(values) - 1))


def _share(events: np.ndarray) -> Measure:
    if not len(events):
        return _UNDEFINED
    share = float(events.mean())
    return share, math.sqrt(share * (1 - share) / len(events))


def _root(measure: Measure) -> Measure:
    """The square root of a mean, by the delta method."""
    root = math.sqrt(measure[0])
    return root, measure[1] / (2 * root) if root else measure[1]


def _ratio_less_one(top: Measure, bottom: Measure) -> Measure:
    if not bottom[0] > 0:
        return _UNDEFINED
    ratio = top[0] / bottom[0]
    return ratio - 1, math.hypot(top[1], ratio * bottom[1]) / bottom[0]


def _median(values: FloatArray) -> Measure:
    """The error is read off the distribution-free 95% interval for a median."""
    if len(values) < 2:
        return (float(values[0]), math.nan) if len(values) else _UNDEFINED
    reach = min(_CRITICAL * 0.5 / math.sqrt(len(values)), 0.5)
    low, median, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return float(median), float(high - low) / (2 * reach) * 0.5 / math.sqrt(len(values))


def _precision_gain(estimate: FloatArray, reference: FloatArray) -> Measure:
    spread, reference_spread = _spread(estimate)[0], _spread(reference)[0]
    if not (spread > 0 and reference_spread > 0):
        return _UNDEFINED
    ratio = (reference_spread / spread) * (reference_spread / spread)
    unshared = max(1 - float(np.corrcoef(estimate, reference)[0, 1]) ** 2, 0)
    return ratio - 1, 2 * ratio * math.sqrt(unshared / (len(estimate) - 1))
