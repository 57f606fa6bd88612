"""Differences in differences among firms that start out unfunded (Cerulli's 6.1 to 6.3)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from firmlab.errors import EstimationError
from firmlab.estimators.design_checks import require_full_rank
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.treatment.contrasts import contrast_note, contrast_table
from firmlab.estimators.treatment.formula import Formula, require_variation
from firmlab.estimators.treatment.panel_base import (
    MAX_LAGS,
    PANEL_OUTCOME,
    Calendar,
    PanelEvaluation,
    has_gap,
    lag_names,
)
from firmlab.estimators.treatment.steps import least_squares, small_sample
from firmlab.options import option


class _Differenced(PanelEvaluation):
    outcome: str = option(PANEL_OUTCOME, "Formula in levels, with the grant or subsidy as a term.")
    history: int = option(1, "Unfunded years that must come first.", at_least=1, at_most=50)

    def _fit(self, data: pd.DataFrame, lags: int, title: str) -> Estimate:
        formula, calendar = (
            Formula(self.outcome, data, "outcome"),
            Calendar(data, self.firm, self.year),
        )
        full = formula.full
        policy = self._required_policy(full.terms)
        doses = calendar.lags(formula.term(policy), lags + self.history)
        controls = [at for at, term in enumerate(full.terms) if term not in (policy, "Intercept")]
        levels = np.column_stack([full.outcome, full.regressors[:, controls]])
        changes = levels - calendar.lag(levels)
        losses = [
            *calendar.losses(),
            *formula.losses(),
            ("no complete row last year", has_gap(changes)),
            (f"unknown earlier {policy}", has_gap(doses)),
            ("funded earlier", np.count_nonzero(doses[:, lags + 1 :], axis=1) > 0),
        ]
        sample = self._sample(data, losses)
        doses, changes = doses[sample.rows], changes[sample.rows]
        require_variation(full.outcome[sample.rows], full.response)
        funded = doses[:, 0] != 0
        if not funded.any():
            raise EstimationError(
                f"No firm has a '{policy}' after {self.history} unfunded year(s), so there is no "
                "change to compare."
            )
        dummies, years = self._year_dummies(calendar.year[sample.rows])
        policies = lag_names(policy, lags)
        names = [*policies, *(full.terms[at] for at in controls)]
        changes_in_dose = doses[:, : lags + 1] - doses[:, 1 : lags + 2]
        regressors = np.column_stack(
            [np.ones(len(sample)), dummies, changes_in_dose, changes[:, 1:]]
        )
        terms = ["Intercept", *years, *names]
        require_full_rank(regressors, terms, "the equation in year-to-year changes")
        fit = least_squares(changes[:, 0], regressors)
        sandwich = fit.influence * np.sqrt(small_sample(len(sample), len(terms)))
        shown = slice(1 + len(years), None)
        values, cov = fit.coefficients[shown], sample.cov(sandwich, fit.classical(len(terms)))
        cov, recent = cov[shown, shown], slice(lags + 1)
        contrasts = contrast_table(values[recent], cov[recent, recent], doses[:, recent])
        return self._report(
            f"{title}: {full.response}",
            sample,
            names,
            values,
            cov,
            self._effect(replace(full, regressors=full.regressors[sample.rows]), sample.rows),
            diagnostics={"treated": int(funded.sum())},
            tables={"Contrasts": contrasts} if lags else {},
            notes=[contrast_note(policies)] if lags else [],
        )


class DifferenceInDifferences(_Differenced):
    """Lach's difference in differences: newly funded firms against those still unfunded."""

    def fit(self, data: pd.DataFrame) -> Estimate:
        return self._fit(data, 0, "Difference in differences")


class DynamicDiD(_Differenced):
    """Difference in differences with lagged grants, and a contrast for every funding history."""

    lags: int = option(1, "Earlier years whose grants still act: q.", at_least=1, at_most=MAX_LAGS)

    def fit(self, data: pd.DataFrame) -> Estimate:
        return self._fit(data, self.lags, "Dynamic difference in differences")
