"""The E-step: each year's productivity given a firm's whole spell, by adaptive quadrature.

Productivity is one number a year, so its posterior can be integrated instead of sampled. Each row
gets Gauss-Hermite nodes around the posterior's mode, and a forward and a backward pass weigh them.
"""

import math
from typing import NamedTuple

import numpy as np

from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.numerics.jit import inlined, kernel

_MODE_STEPS = 30
_MODE_TOLERANCE = 1e-5  # in squared posterior sds; quadrature corrects what is left


class Evidence(NamedTuple):
    """The model's standardised errors, as polynomials in productivity."""

    starts: IntArray  # spell s has rows starts[s] up to starts[s + 1]
    errors: FloatArray  # (equation, power, row); zero where an equation does not apply
    law: FloatArray  # next year's expected productivity, by power of this year's
    drift: FloatArray  # what each row's year adds to that
    volatility: float


@inlined
def _expected(law: FloatArray, productivity: float) -> tuple[float, float]:
    """The law of motion and its slope."""
    value = slope = 0.0
    for power in range(len(law) - 1, -1, -1):
        slope = slope * productivity + value
        value = value * productivity + law[power]
    return value, slope


@inlined
def _misfit(errors: FloatArray, row: int, productivity: float) -> tuple[float, float, float]:
    """Half the row's squared errors, with its slope and its Gauss-Newton curvature."""
    total = gradient = curvature = 0.0
    for equation in range(errors.shape[0]):
        value = slope = 0.0
        for power in range(errors.shape[1] - 1, -1, -1):
            slope = slope * productivity + value
            value = value * productivity + errors[equation, power, row]
        total += value * value
        gradient += value * slope
        curvature += slope * slope
    return total / 2, gradient, curvature


@kernel
def find_modes(evidence: Evidence, mode: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Move `mode` to each spell's likeliest path.

    Returns each row's posterior sd, and the share of its variance that is left once the years
    beside it are known. Where that share is small, the quadrature needs more nodes.
    """
    starts, errors, law, drift, volatility = evidence
    precision = 1 / volatility**2
    spread, own_share = np.empty(len(mode)), np.empty(len(mode))
    gradient, diagonal, link, pivot, step = np.zeros((5, np.diff(starts).max() + 1))
    for spell in range(len(starts) - 1):
        first, years = starts[spell], starts[spell + 1] - starts[spell]
        best = math.inf
        step[:] = 0.0
        for _ in range(_MODE_STEPS):
            total = 0.0
            for year in range(years):
                row = first + year
                misfit, gradient[year], diagonal[year] = _misfit(errors, row, mode[row])
                total += misfit
                if year:
                    expected, slope = _expected(law, mode[row - 1])
                    surprise = mode[row] - expected - drift[row - 1]
                    total += precision * surprise * surprise / 2
                    gradient[year] += precision * surprise
                    gradient[year - 1] -= precision * surprise * slope
                    diagonal[year] += precision
                    diagonal[year - 1] += precision * slope * slope
                    link[year] = -precision * slope
            if total > best:  # overshot, so take back half of the step
                for year in range(years):
                    step[year] /= 2
                    mode[first + year] += step[year]
                continue
            best, gain = total, 0.0
            for year in range(years):  # the curvature is tridiagonal
                ratio = link[year] / pivot[year - 1] if year else 0.0
                pivot[year] = diagonal[year] - ratio * link[year]
                gradient[year] -= ratio * gradient[year - 1] if year else 0.0
                gain += gradient[year] ** 2 / pivot[year]
            variance = 0.0
            for year in range(years - 1, -1, -1):
                ratio = link[year + 1] / pivot[year] if year + 1 < years else 0.0
                step[year] = gradient[year] / pivot[year] - ratio * step[year + 1]
                variance = 1 / pivot[year] + ratio * ratio * variance
                mode[first + year] -= step[year]
                spread[first + year] = math.sqrt(variance)
                own_share[first + year] = 1 / (diagonal[year] * variance)
            if gain < _MODE_TOLERANCE:
                break
    return spread, own_share


@kernel
def weigh_nodes(
    evidence: Evidence, nodes: FloatArray, log_weights: FloatArray, onward: FloatArray
) -> tuple[FloatArray, FloatArray, float]:
    """Each node's probability, next year's mean given the node, and the log-likelihood's core.

    Unless `onward` is empty, it is filled with the chance of each of next year's nodes given each
    of this year's.
    """
    starts, errors, law, drift, volatility = evidence
    size, longest = nodes.shape[1], np.diff(starts).max()
    chance, next_mean = np.empty(nodes.shape), np.zeros(nodes.shape)
    moves = np.empty((longest, size, size))
    own, later, earlier = np.empty((3, size))
    half_precision, log_likelihood = 0.5 / volatility**2, 0.0
    for spell in range(len(starts) - 1):
        first, years = starts[spell], starts[spell + 1] - starts[spell]
        for year in range(years):
            row = first + year
            for node in range(size):
                own[node] = log_weights[node] - _misfit(errors, row, nodes[row, node])[0]
            origins, peak = size if year else 1, -math.inf
            for origin in range(origins):
                expected = _expected(law, nodes[row - 1, origin])[0] + drift[row - 1]
                for node in range(size):
                    surprise = nodes[row, node] - expected if year else 0.0
                    moves[year, origin, node] = own[node] - half_precision * surprise * surprise
                    peak = max(peak, moves[year, origin, node])
            total = 0.0
            for node in range(size):
                reached = 0.0
                for origin in range(origins):
                    move = math.exp(moves[year, origin, node] - peak)
                    moves[year, origin, node] = move
                    reached += move * chance[row - 1, origin] if year else move
                chance[row, node] = reached
                total += reached
            for node in range(size):
                chance[row, node] /= total
            log_likelihood += peak + math.log(total)

        later[:] = 1.0
        for year in range(years - 1, 0, -1):
            row, total = first + year - 1, 0.0
            for origin in range(size):
                mass, mean = 1e-300, 0.0
                for node in range(size):
                    share = moves[year, origin, node] * later[node]
                    mass += share
                    mean += share * nodes[row + 1, node]
                earlier[origin], next_mean[row, origin] = mass, mean / mass
                total += chance[row, origin] * mass
                for node in range(size if len(onward) else 0):
                    onward[row, origin, node] = moves[year, origin, node] * later[node] / mass
            for node in range(size):
                later[node] = earlier[node] / total
                chance[row, node] *= later[node]
    return chance, next_mean, log_likelihood


@kernel
def power_means(
    nodes: FloatArray, weights: FloatArray, scale: float, shift: FloatArray, highest: int
) -> FloatArray:
    """Each row's weighted sum of (scale * node + shift) to the powers 0 to `highest`."""
    means = np.zeros((highest + 1, len(nodes)))
    values, terms = np.empty((2, nodes.shape[1]))
    for row in range(len(nodes)):
        for node in range(len(values)):
            values[node], terms[node] = scale * nodes[row, node] + shift[row], weights[row, node]
        for power in range(highest + 1):
            total = 0.0
            for node in range(len(values)):
                total += terms[node]
                terms[node] *= values[node]
            means[power, row] = total
    return means
