"""Measuring moments, and their covariance from firm-clustered influence functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firmlab.errors import DataError
from firmlab.estimators.inference import cluster_cov
from firmlab.estimators.structural.smm.definitions import ALL, Expression, Moment
from firmlab.estimators.structural.smm.sample import Group, Sample
from firmlab.numerics.arrays import FloatArray, IntArray

_ROUNDING = 1e-12  # the size of residuals, over their variable's, below which it does not vary


class Key(NamedTuple):
    """A variable in one group, on the rows that have `lags` earlier years."""

    expression: Expression
    group: str
    lags: int


class Variable(NamedTuple):
    values: FloatArray  # winsorised
    mean: float
    residuals: FloatArray  # net of the fixed effects, or else of the mean
    group: Group


class Product(NamedTuple):
    """One group's part in the average of `left * right + level`.

    `level` stands for an estimated constant; to first order it moves with `slope * values`.
    """

    cluster: IntArray
    left: FloatArray | None = None
    right: FloatArray | None = None
    level: float = 0.0
    slope: float = 0.0
    values: FloatArray | None = None

    def total(self) -> float:
        cross = 0.0 if self.left is None or self.right is None else float(self.left @ self.right)
        return cross + self.level * len(self.cluster)

    def influence(self, firms: int) -> FloatArray:
        """Each firm's total of its rows' departures from the group's average."""
        rows = np.zeros(len(self.cluster))
        if self.left is not None and self.right is not None:
            rows += self.left * self.right
        if self.values is not None:
            rows += self.slope * self.values
        departures = rows - rows.mean() if len(rows) else rows
        return np.asarray(np.bincount(self.cluster, departures, firms), dtype=float)


# Each statistic is a product of powers of averages: (first variable, second variable, power).
_POWERS = {
    "var": ((0, 0, 1.0),),
    "sd": ((0, 0, 0.5),),
    "cov": ((0, 1, 1.0),),
    "slope": ((0, 1, 1.0), (1, 1, -1.0)),
    "corr": ((0, 1, 1.0), (0, 0, -0.5), (1, 1, -0.5)),
    "autocorr": ((0, 1, 1.0), (0, 0, -0.5), (1, 1, -0.5)),
}


@dataclass
class Measurement:
    """Moments of one sample. Each group's variables are winsorised, then lose their effects."""

    sample: Sample
    moments: Sequence[Moment]
    winsorize: float
    effects: str
    _variables: dict[Key, Variable] = field(default_factory=dict)

    def values(self) -> FloatArray:
        return np.array([self._value(moment) for moment in self.moments])

    def cov(self) -> FloatArray:
        """The moments' covariance matrix, given each firm's sector and years."""
        influence = np.column_stack([self._influence(moment) for moment in self.moments])
        for key in list(self._variables) if self.winsorize else ():
            influence += self._cut_influence(key, 0) + self._cut_influence(key, 1)
        pooled = [moment.groups == (ALL,) for moment in self.moments]
        if self.sample.by_sector and any(pooled):
            # The simulated panel has the same mix of sectors, so their gap is no source of error.
            rows = self.sample.rows_by_sector()
            influence[:, pooled] -= rows @ np.linalg.lstsq(rows, influence[:, pooled])[0]
        return cluster_cov(influence)

    def _value(self, moment: Moment) -> float:
        terms = self._terms(moment)
        if not _rows(terms[0][0]):
            raise DataError(f"{moment.name} needs firms that are seen in consecutive years.")
        averages = [(_average(parts), power) for parts, power in terms]
        if any(average == 0 and power < 0 for average, power in averages):
            raise DataError(f"{moment.name} is undefined, since its variable does not vary.")
        return math.prod(average**power for average, power in averages)

    def _influence(self, moment: Moment) -> FloatArray:
        terms, firms = self._terms(moment), self.sample.panel.n_firms
        factors = [_average(parts) ** power for parts, power in terms]
        total = np.zeros(firms)
        for index, (parts, power) in enumerate(terms):
            average = _average(parts)
            own = power * average ** (power - 1) if average or power == 1 else 0.0
            slope = own * math.prod(factors[:index] + factors[index + 1 :])
            total += slope / _rows(parts) * sum(part.influence(firms) for part in parts)
        return total

    def _cut_influence(self, key: Key, side: int) -> FloatArray:
        """Winsorising cuts at sample quantiles, whose own error reaches the moments."""
        levels, width = np.array([self.winsorize, 1 - self.winsorize]), self.winsorize / 2
        kept, raw = self._variables[key], self._raw(key)
        shifted = []
        for shift in (width, -width):
            self._variables[key] = self._prepare(key, raw, levels + shift * np.eye(2)[side])
            shifted.append(
                [self._value(each) if key in _keys(each) else 0.0 for each in self.moments]
            )
        self._variables[key] = kept
        below = raw <= np.quantile(raw, levels[side])
        shortfall = np.bincount(kept.group.cluster, below.mean() - below, self.sample.panel.n_firms)
        return np.outer(shortfall / len(raw), np.subtract(shifted[0], shifted[1]) / (2 * width))

    def _terms(self, moment: Moment) -> list[tuple[list[Product], float]]:
        """The averages that make up a moment, each with its power."""
        keys = _keys(moment)
        by_group = [
            [self._variable(key) for key in keys if key.group == name] for name in moment.groups
        ]
        if moment.statistic in ("mean", "square"):
            return [([_about_zero(moment.statistic, each) for (each,) in by_group], 1.0)]
        series = []
        for variables in by_group:
            residuals, group = [each.residuals for each in variables], variables[0].group
            if moment.statistic == "autocorr":
                pair = [residuals[0][rows] for rows in group.pairs]
                series.append((group.cluster[group.pairs[0]], pair))
            else:
                series.append((group.cluster, residuals))
        return [
            ([Product(cluster, pair[first], pair[second]) for cluster, pair in series], power)
            for first, second, power in _POWERS[moment.statistic]
        ]

    def _variable(self, key: Key) -> Variable:
        if key not in self._variables:
            levels = np.array([self.winsorize, 1 - self.winsorize])
            self._variables[key] = self._prepare(key, self._raw(key), levels)
        return self._variables[key]

    def _raw(self, key: Key) -> FloatArray:
        group, text = self.sample.groups[key.group], key.expression.text
        with np.errstate(all="ignore"):
            values = key.expression.evaluate(
                lambda name: self.sample.columns[name][group.rows], group.lag
            )
            if key.lags:
                try:
                    values = values[group.with_lags(key.lags).rows]
                except DataError:
                    years = key.lags + 1
                    raise DataError(f"{text} needs firms seen {years} years running.") from None
            if not math.isfinite(values @ values):
                row = group.with_lags(key.lags).panel.source_row[np.argmax(~(abs(values) < 1e150))]
                raise DataError(f"{text} is not a finite number in data row {row + 1}.")
        return values

    def _prepare(self, key: Key, values: FloatArray, levels: FloatArray) -> Variable:
        group = self.sample.groups[key.group].with_lags(key.lags)
        if self.winsorize:
            values = np.clip(
                values, _low_quantile(values, levels[0]), _high_quantile(values, levels[1])
            )
        mean = float(values.mean())
        if self.effects == "none":
            residuals = values - mean
        else:
            residuals = group.effects(self.effects).residuals(values)
        if residuals @ residuals < _ROUNDING**2 * (values @ values):
            residuals = np.zeros_like(
                values
            )  # or a ratio of rounding errors would pass for a slope
        return Variable(values, mean, residuals, group)


def _low_quantile(values: FloatArray, level: float) -> float:
    """numpy's quantile, found several times faster by sorting only the tail that holds it."""
    position = level * (len(values) - 1)
    tail = values[values <= np.quantile(values[::53], min(1.5 * level + 0.005, 1))]
    ordered = np.sort(tail if len(tail) > position + 2 else values)
    return float(np.interp(position, np.arange(len(ordered)), ordered))


def _high_quantile(values: FloatArray, level: float) -> float:
    return -_low_quantile(-values, 1 - level)


def _keys(moment: Moment) -> list[Key]:
    lags = max(variable.lags for variable in moment.variables)
    return [Key(each, group, lags) for group in moment.groups for each in moment.variables]


def _about_zero(statistic: str, variable: Variable) -> Product:
    """The mean, or the second moment once effects are removed and the mean is added back."""
    values, mean, residuals, group = variable
    if statistic == "mean":
        return Product(group.cluster, level=mean, slope=1.0, values=values)
    return Product(group.cluster, residuals, residuals, mean**2, 2 * mean, values)


def _rows(parts: list[Product]) -> int:
    return sum(len(part.cluster) for part in parts)


def _average(parts: list[Product]) -> float:
    return sum(part.total() for part in parts) / _rows(parts)
