"""The three stages in turn, and each firm's influence on them.

Stacked, the stages' first-order conditions are block triangular. So a later stage's influence is
its own scores, plus their slopes in the earlier parameters times those parameters' influence.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firmlab.errors import EstimationError
from firmlab.estimators.design_checks import require_full_rank
from firmlab.estimators.financing.decisions import (
    CHANNELS,
    FIRST,
    FIRST_LOADING,
    SECOND,
    SECOND_LOADING,
    VARIANCE,
    Decision,
    Likelihood,
    fit_decisions,
    invert,
)
from firmlab.estimators.financing.first_stage import EFFECT, FactorStage, PooledStage
from firmlab.estimators.financing.sample import Columns, Sample
from firmlab.estimators.inference import sum_by_firm
from firmlab.numerics.arrays import BoolArray, FloatArray

DECISIONS = ("innovation", "constraint")
REGIMES = ("rd_constrained", "rd_unconstrained")
SELECTION = ("[innovation selection]", "[constraint selection]")


class Corrections(NamedTuple):
    """Which of the estimator's corrections are made."""

    endogeneity: bool
    firm_effect: bool
    selection: bool
    variance_by_years: bool


@dataclass(frozen=True, eq=False)
class Regime:
    """Stage 3 in one regime."""

    rows: BoolArray
    design: Columns
    coefficients: FloatArray
    residuals: FloatArray
    inverse: FloatArray  # of the design's cross-products


class Stages:
    """Fits on construction. Influence is computed only when it is asked for."""

    def __init__(
        self, sample: Sample, corrections: Corrections, like: FloatArray | None = None
    ) -> None:
        self.sample, self.corrections, self.firm = sample, corrections, sample.panel.firm
        has_rd = len(sample.equations) > len(DECISIONS)
        if has_rd:
            _require_regimes(sample)
        self.factor: FactorStage | None = None
        if corrections.firm_effect:
            self.factor = FactorStage(sample, corrections.endogeneity, like)
        self.first = self.factor or PooledStage(sample, corrections.endogeneity)

        self.shocks = len(sample.endogenous) if corrections.endogeneity else 0
        names = tuple(f"[{name} shock]" for name in sample.endogenous.names)
        self.controls = Columns(names, self.first.residuals).pick(range(self.shocks))
        variance = None
        if self.factor:
            self.controls += Columns((EFFECT,), self.factor.effect[self.firm, None])
            if corrections.variance_by_years:
                variance = self.factor.variance[self.firm]
        self.likelihood = Likelihood(self._decision(FIRST), self._decision(SECOND), variance)
        self.decisions = fit_decisions(self.likelihood)
        self.rows = self.decisions.rows
        self.regimes = [self._regime(constrained) for constrained in (1, 0) if has_rd]

    def _decision(self, number: int) -> Decision:
        design, outcomes = self.sample.regressors(number) + self.controls, self.sample.outcomes
        outcome = outcomes.values[:, number]
        return Decision(outcomes.names[number], outcome, design.names, design.values)

    @cached_property
    def _rd_design(self) -> Columns:
        design = self.sample.regressors(len(DECISIONS)) + self.controls
        if not self.corrections.selection:
            return design
        # A row's slopes in the two indices are its selection terms over the errors' sds. The two
        # outcomes also tell something of the effect's unknown part, on which R&D loads as on â.
        terms = self.rows.slopes[:2]
        if self.factor:
            design.values[:, -1] += self.likelihood.variance * (self.rows.shared[:2] @ terms)
        return design + Columns(SELECTION, terms.T)

    def _regime(self, constrained: int) -> Regime:
        rows = self.sample.regime(constrained)
        design, rd = self._rd_design.take(rows), self.sample.outcomes.values[rows, -1]
        label = "constrained" if constrained else "unconstrained"
        require_full_rank(design.values, design.names, f"the R&D equation of {label} innovators")
        basis, triangle = np.linalg.qr(design.values)
        coefficients = np.linalg.solve(triangle, basis.T @ rd)
        residuals = rd - design.values @ coefficients
        return Regime(rows, design, coefficients, residuals, invert(triangle.T @ triangle))

    def pull_controls(self, weights: FloatArray, coefficients: FloatArray) -> FloatArray:
        """The slopes in Θ₁ of `weights`.T @ (controls @ `coefficients`), one row a column."""
        on_shocks = np.zeros(len(self.sample.endogenous))
        on_shocks[: self.shocks] = coefficients[: self.shocks]
        result = self.first.pull_residuals(weights, on_shocks)
        if self.factor and coefficients[-1]:
            result += coefficients[-1] * self.factor.pull_effect(weights)
        return result

    def pull_channel(self, channel: int, weights: FloatArray) -> FloatArray:
        """The slopes in Θ₁ of `weights`.T @ (the values of one channel of stage 2)."""
        if channel == VARIANCE and self.factor and self.corrections.variance_by_years:
            return self.factor.pull_variance(weights)
        if channel in (FIRST, SECOND):
            coefficients = self.rows.point[self.likelihood.blocks[channel]]
            first_control = len(coefficients) - len(self.controls)
            return self.pull_controls(weights, coefficients[first_control:])
        return np.zeros((weights.shape[1], len(self.first.point)))

    def _pull_each_control(self, weights: FloatArray) -> FloatArray:
        """The slopes in Θ₁ of `weights` @ controls, one row a control."""
        pulls = [self.pull_controls(weights[:, None], one)[0] for one in np.eye(len(self.controls))]
        return np.reshape(pulls, (len(self.controls), len(self.first.point)))

    @cached_property
    def mean_control_influence(self) -> FloatArray:
        """(firms, controls): the influence on the controls' sample means."""
        values, share = self.controls.values, np.full(len(self.firm), 1 / len(self.firm))
        result = self.first.influence @ self._pull_each_control(share).T
        if len(self.controls):
            result += sum_by_firm(values - values.mean(axis=0), self.firm) / len(values)
        return result

    @cached_property
    def decision_influence(self) -> FloatArray:
        """(firms, parameters of stage 2)."""
        rows, likelihood = self.rows, self.likelihood
        cross = np.zeros((likelihood.size, len(self.first.point)))
        for channel in (FIRST, SECOND, VARIANCE):
            cross += self.pull_channel(channel, likelihood.spread(rows.curvature[channel]))
        for channel, block in enumerate(likelihood.blocks):
            own = slice(block.stop - len(self.controls), block.stop)
            cross[own] += self._pull_each_control(rows.slopes[channel])
        scores = sum_by_firm(rows.scores, self.firm) + self.first.influence @ cross.T
        return np.asarray(scores @ self.decisions.cov)

    def regime_influence(self, regime: Regime) -> FloatArray:
        """(firms, parameters of one regime)."""
        design, coefficients = self._rd_design.values * regime.rows[:, None], regime.coefficients
        residuals = np.zeros(len(design))
        residuals[regime.rows] = regime.residuals
        # The moments W'(R - Wb) move by dW'e - W'(dW b) when the generated columns of W do.
        start = len(self.sample.equations[-1].terms)
        controls = slice(start, start + len(self.controls))
        by_first = -self.pull_controls(design, coefficients[controls])
        by_first[controls] += self._pull_each_control(residuals)
        by_second = np.zeros((len(coefficients), self.likelihood.size))
        if self.corrections.selection:
            moving = self._selection_slopes
            last = slice(len(coefficients) - len(moving), None)
            for channel in range(CHANNELS):
                weights = -design * (coefficients[last] @ moving[:, channel])[:, None]
                weights[:, last] += (moving[:, channel] * residuals).T
                by_first += self.pull_channel(channel, weights)
                by_second += self.likelihood.collect(channel, weights)
        scores = sum_by_firm(design * residuals[:, None], self.firm)
        scores += self.first.influence @ by_first.T + self.decision_influence @ by_second.T
        return np.asarray(scores @ regime.inverse)

    @cached_property
    def _selection_slopes(self) -> FloatArray:
        """(columns, channels, rows), for the last columns of stage 3: those that stage 2 makes."""
        terms, slopes = self.rows.slopes[:2], self.rows.curvature[:2]
        if not self.factor:
            return slopes
        variance, loadings = self.likelihood.variance, self.rows.shared[:2]
        learned = variance * np.tensordot(loadings, slopes, 1)
        learned[[FIRST_LOADING, SECOND_LOADING]] += variance * terms
        learned[VARIANCE] += loadings @ terms
        return np.concatenate([learned[None], slopes])


def _require_regimes(sample: Sample) -> None:
    innovation, constraint, rd = sample.outcomes.names
    for value in (1, 0):
        if not sample.regime(value).any():
            raise EstimationError(
                f"Empty regime: no usable row has '{innovation}' = 1, '{constraint}' = {value} "
                f"and a value of '{rd}'. The switching regression needs innovators of both kinds."
            )
