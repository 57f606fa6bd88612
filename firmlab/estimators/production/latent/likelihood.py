"""The maximum of equation 43's likelihood, and what can be read from it."""

from typing import Any

import numpy as np
import pandas as pd

from firmlab.errors import ConvergenceError, EstimationError
from firmlab.estimators.inference import cluster_cov
from firmlab.estimators.production.latent.em import Climb, climb
from firmlab.estimators.production.latent.information import curvature
from firmlab.estimators.production.latent.rules import (
    INPUTS,
    RULES,
    Rules,
    States,
    sample_levels,
    sample_trends,
)
from firmlab.estimators.production.latent.specification import Specification
from firmlab.estimators.production.latent.system import OUTPUT, PROCESS, System
from firmlab.numerics.arrays import FloatArray, IntArray

_SHOCKS = {
    "volatility": PROCESS,
    "output_sd": OUTPUT,
    "investment_sd": "investment",
    "wealth_sd": "wealth",
}
_SMALL_SHOCK = 0.02


class LatentFit:
    """Climbs from the elasticities in `start`, and raises unless it reaches a maximum."""

    def __init__(
        self, model: Specification, start: FloatArray, tolerance: float, max_iterations: int
    ) -> None:
        self._model, self._system, self._limits = model, model.system, (tolerance, max_iterations)
        first = self._system.maximize(None, self._system.guess(model.output - start @ model.inputs))
        self._top = self._climb(self._system, first.params, first.productivity)
        self._params = self._top.params
        self._moments = self._top.posterior.moments(2 * len(model.basis.widths) + 2)
        self._curvature = curvature(self._system, self._top)
        if not self._curvature.least_share > 0:
            raise EstimationError(
                "EM stopped where the likelihood is flat, so the data do not identify the model. "
                + self._advice(self._params)
            )
        self.elasticities = self._params[self._system.coefficients[OUTPUT]]

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {
            "converged": True,
            "iterations": len(self._top.path),
            "last_step": float(self._top.steps[-1]),
            "log_likelihood": float(self._top.log_likelihoods[-1]),
            "least_information_share": self._curvature.least_share,
            "nodes": self._system.nodes,
            "law_of_motion": self._system.law(self._params).tolist(),
        }

    def cov(self) -> FloatArray:
        """The sandwich, which does not need the errors to be normal or alike across firms."""
        influence = self._curvature.scores @ self._curvature.inverse
        return cluster_cov(influence, self._model.spell_firm)

    def refit(self, copies: IntArray) -> FloatArray:
        """All the parameters, on a sample with `copies[f]` copies of firm f."""
        spell_firm = self._model.spell_firm
        system, rows = self._system.take(np.repeat(np.arange(len(spell_firm)), copies[spell_firm]))
        return self._climb(system, self._params, self._moments[1, rows]).params

    def reported(self) -> tuple[list[str], FloatArray, FloatArray]:
        """The names and values of the headline numbers, and their slopes in the parameters."""
        values, weights = self._headline(self._params), self._headline_weights()
        weights[-len(_SHOCKS) :] *= values[-len(_SHOCKS) :, None]
        return [*self._model.sample.names, "persistence", *_SHOCKS], values, weights

    def trace(self) -> pd.DataFrame:
        top = self._top
        table = np.column_stack([self._headline(top.path), top.log_likelihoods, top.steps])
        names = [*self.reported()[0], "log_likelihood", "step"]
        return pd.DataFrame(table, pd.RangeIndex(len(table), name="iteration"), names)

    def rules(self, cov: FloatArray, depreciation: float | None) -> Rules:
        model, system, sample = self._model, self._system, self._model.sample
        terms = {
            rule: system.coefficients[rule].start + model.polynomial_terms(system.equations[rule])
            for rule in RULES
        }
        inputs = model.rule(self.elasticities @ model.inputs, np.arange(len(sample)))
        fitted, kept = inputs.fit(self._moments), model.polynomial_terms(inputs)
        both = np.concatenate(list(terms.values()))
        return Rules(
            basis=model.basis,
            coefficients={rule: self._params[at] for rule, at in terms.items()}
            | {INPUTS: fitted.coefficients[kept]},
            cov=cov[both[:, None], both],
            mean_terms=fitted.gram[0, kept] / len(sample),
            sample=States(self._moments[1], model.wealth, model.capital),
            levels=sample_levels(sample, self._solow_residual),
            trends=sample_trends(sample),
            capital_elasticity=float(self.elasticities[len(sample.labor_names)]),
            depreciation=depreciation,
        )

    def rows(self, rules: Rules) -> dict[str, FloatArray]:
        """Each row's productivity and propensities, as means over its posterior."""
        model, moments = self._model, self._moments
        error = model.output - self.elasticities @ model.inputs - moments[1]
        observed = model.basis.observed(model.wealth, model.capital)
        rows = {
            "productivity": self._solow_residual - error,
            "productivity_sd": np.sqrt(np.maximum(moments[2] - moments[1] ** 2, 0.0)),
            "solow_residual": self._solow_residual,
        }
        for rule in RULES:
            slope = model.basis.derivative("productivity") @ rules.coefficients[rule]
            by_power = np.split(slope, np.cumsum(model.basis.widths)[:-1])
            parts = [part @ observed[: len(part)] for part in by_power]
            rows[f"{rule}_propensity"] = np.sum(parts * moments[: len(parts)], axis=0)
        return rows

    @property
    def _solow_residual(self) -> FloatArray:
        sample = self._model.sample
        return sample["output"] - sample.inputs @ self.elasticities

    def _headline_weights(self) -> FloatArray:
        """Picks out the elasticities, the law of motion's average slope and the shocks' log sds."""
        system, identity = self._system, np.eye(self._system.size)
        process = system.equations[PROCESS]
        powers = np.arange(1, len(process.blocks))
        mean_slopes = powers * self._moments[powers - 1][:, process.rows].mean(axis=1)
        persistence = mean_slopes @ system.law(identity)[1:]
        shocks = [system.log_sd[name] for name in _SHOCKS.values()]
        return np.vstack([identity[system.coefficients[OUTPUT]], persistence, identity[shocks]])

    def _headline(self, params: FloatArray) -> FloatArray:
        values = params @ self._headline_weights().T
        values[..., -len(_SHOCKS) :] = np.exp(values[..., -len(_SHOCKS) :])
        return values

    def _climb(self, system: System, params: FloatArray, near: FloatArray) -> Climb:
        top = climb(system, params, near, *self._limits)
        if not top.converged:
            raise ConvergenceError(
                f"EM did not settle in {len(top.path)} iterations. {self._advice(top.params)}"
            )
        return top

    def _advice(self, params: FloatArray) -> str:
        sds = {rule: float(np.exp(params[self._system.log_sd[rule]])) for rule in RULES}
        rule = min(sds, key=lambda name: sds[name])
        if sds[rule] < _SMALL_SHOCK:
            return (
                f"The {rule} rule has almost no shock (sd {sds[rule]:.2g}), and this model needs "
                "one. Use op-wealth, proxy-wealth or proxy-iv, which do not."
            )
        return "Try a lower degree or markov_degree, another start, or more max_iterations."
