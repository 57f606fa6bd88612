"""The latent-productivity model of Aguirre, Tapia and Villacorta (2021), equation 43."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd

from firmlab.errors import warn
from firmlab.estimators.production.base import MARKOV_HELP, ProductionEstimator, returns_to_scale
from firmlab.estimators.production.latent.result import (
    RulesEstimate,
    convergence_table,
    estimates_table,
)
from firmlab.estimators.production.latent.rules import DEPRECIATION_HELP, RULES, check_selection
from firmlab.estimators.production.latent.starts import Starts
from firmlab.options import option


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LatentEstimate(RulesEstimate):
    """A fit by `StochasticEM`. `trace` has one row for each iteration."""

    trace: pd.DataFrame


class StochasticEM(ProductionEstimator):
    """Productivity as a latent state behind output, labour, investment and saving (SEM).

    The paper's E-step samples productivity. This one integrates it by quadrature, which is what
    the sampler tends to with endless draws, so the estimate has no simulation noise.
    """

    degree: int = option(3, "Degree of the policy rules' polynomials.", at_least=1, at_most=6)
    markov_degree: int = option(3, MARKOV_HELP, at_least=1, at_most=5)
    start: Literal["proxy-iv", "op", "op-wealth"] = option(
        "proxy-iv", "The estimator that EM starts from; others are tried too if in doubt."
    )
    nodes: int = option(
        5, "Fewest quadrature nodes a firm-year; raised if needed.", at_least=5, at_most=61
    )
    tolerance: float = option(
        1e-3, "EM stops at a step of this many complete-data standard errors.", above=0, at_most=1
    )
    max_iterations: int = option(300, "Most EM iterations.", at_least=1)
    with_process: bool = option(
        False, "List persistence, volatility and output_sd among the parameters, for a study."
    )
    depreciation: float = option(0.1, DEPRECIATION_HELP, at_least=0, below=1)

    def fit(self, data: pd.DataFrame) -> LatentEstimate:
        """Estimate the elasticities, productivity's process, the rules and each row's state."""
        # Imported here so that listing or describing the estimator does not load numba.
        from firmlab.estimators.production.latent.likelihood import LatentFit
        from firmlab.estimators.production.latent.maxima import Maxima
        from firmlab.estimators.production.latent.specification import Specification

        sample = self._sample(data, ["wealth", *RULES.values()]).complete(["wealth"])
        # Fewer nodes than this could not tell a rule's highest powers apart.
        nodes = max(self.nodes, max(self.degree, self.markov_degree) + 2)
        model = Specification(sample, self.degree, self.markov_degree, nodes)
        starts, maxima = Starts(self, data), Maxima(model, self.tolerance, self.max_iterations)
        maxima.try_start(starts.named(self.start))
        best = maxima.tops[0]
        if not (best.converged and starts.confirm(maxima.elasticities(best))):
            for elasticities in starts.others(self.start):
                maxima.try_start(elasticities)
        maxima.try_rivals()
        latent = LatentFit(maxima)
        cov, inference = self._covariance(sample, latent.cov, latent.refit)

        inputs, (names, values, jacobian) = len(sample.names), latent.reported()
        reported = jacobian @ cov @ jacobian.T
        rules = latent.rules(cov, self.depreciation if self.investment else None)
        shown = inputs + 3 * self.with_process
        diagnostics = {
            "firms": sample.panel.n_firms,
            "spells": len(model.spell_firm),
            "dropped": dict(sample.panel.dropped),
            "rule_rows": {rule: len(model.system.equations[rule].rows) for rule in RULES},
            "start": {"estimator": self.start}
            | dict(zip(sample.names, starts.named(self.start).tolist(), strict=True)),
            **latent.diagnostics,
            **starts.cross_check(latent.elasticities),
            **inference,
            **returns_to_scale(values, reported, len(sample.labor_names) + 1),
        }
        for doubt in latent.doubts():
            warn(doubt)
        if self.investment:
            check_selection(sample)
        return LatentEstimate.from_arrays(
            names[:shown],
            values[:shown],
            reported[:shown, :shown],
            title="Latent productivity (SEM)",
            nobs=len(sample),
            diagnostics=diagnostics,
            tables={
                "Productivity and shocks": estimates_table(names, values, reported)[inputs:],
                "Average propensities": estimates_table(*rules.average_slopes()),
                **convergence_table(rules),
            },
            rows=sample.panel.aligned(latent.rows(rules), data),
            trace=latent.trace(),
            _rules=rules,
        )
