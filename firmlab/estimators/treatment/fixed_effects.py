"""The within estimator (Cerulli's 6.4)."""

from typing import Any

import numpy as np
import pandas as pd

from firmlab.errors import EstimationError
from firmlab.estimators.clustering import Sample, usable_rows
from firmlab.estimators.design_checks import require_full_rank
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.inference import sum_by_firm
from firmlab.estimators.treatment.contrasts import contrast_note, contrast_table
from firmlab.estimators.treatment.formula import Formula
from firmlab.estimators.treatment.instruments import new_columns
from firmlab.estimators.treatment.panel_base import (
    MAX_LAGS,
    PANEL_OUTCOME,
    Calendar,
    PanelEvaluation,
    has_gap,
    lag_names,
)
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.options import option


class FixedEffects(PanelEvaluation):
    """Least squares with an intercept for each firm, and optionally lagged grants."""

    outcome: str = option(PANEL_OUTCOME, "Formula for the outcome.")
    lags: int = option(0, "Lags of the subsidy's term to add.", at_least=0, at_most=MAX_LAGS)

    def fit(self, data: pd.DataFrame) -> Estimate:
        formula, calendar = (
            Formula(self.outcome, data, "outcome"),
            Calendar(data, self.firm, self.year),
        )
        losses, doses, policies = (
            [*calendar.losses(), *formula.losses()],
            np.empty((len(data), 0)),
            [],
        )
        if self.lags:
            policy = self._required_policy(formula.full.terms)
            doses = calendar.lags(formula.term(policy), self.lags)
            policies = lag_names(policy, self.lags)
            losses.append((f"unknown earlier {policy}", has_gap(doses)))
        complete = usable_rows(len(data), losses)[0]
        years_seen = np.bincount(calendar.firm[complete], minlength=calendar.firm.max() + 1)
        sample = self._sample(data, [*losses, ("firm seen once", years_seen[calendar.firm] == 1)])

        equation, doses = formula.on(sample.rows), doses[sample.rows]
        others = [
            at for at, term in enumerate(equation.terms) if term not in ("Intercept", *policies[:1])
        ]
        names = [*policies, *(equation.terms[at] for at in others)]
        if not names:
            raise EstimationError("The formula has no term besides the firms' own intercepts.")
        firm = np.unique(calendar.firm[sample.rows], return_inverse=True)[1]
        year = calendar.year[sample.rows]
        dummies, years = self._year_dummies(year)
        regressors = np.column_stack([dummies, doses, equation.regressors[:, others]])
        kept, lengths = _identified(regressors, [*years, *names], firm, len(years))
        values, cov = _within(equation.outcome, regressors[:, kept] / lengths, firm, year, sample)
        shown = slice(-len(names), None)
        values, cov = (values / lengths)[shown], (cov / np.outer(lengths, lengths))[shown, shown]
        recent, tables = slice(len(policies)), {}
        if self.lags:
            tables["Contrasts"] = contrast_table(values[recent], cov[recent, recent], doses)
        return self._report(
            f"Fixed effects: {equation.response}",
            sample,
            names,
            values,
            cov,
            self._effect(equation, sample.rows),
            diagnostics={"firms": int(firm.max()) + 1},
            tables=tables,
            notes=[contrast_note(policies)] if self.lags else [],
        )


def _identified(
    regressors: FloatArray, terms: list[str], firm: IntArray, years: int
) -> tuple[list[int], FloatArray]:
    """The columns to fit and their lengths within firms. The first `years` are year dummies."""
    within = regressors - (sum_by_firm(regressors, firm) / np.bincount(firm)[:, None])[firm]
    lengths = np.linalg.norm(within, axis=0)
    if (fixed := lengths <= 1e-10 * np.linalg.norm(regressors, axis=0)).any():
        raise EstimationError(
            f"Collinearity with the firm effects: '{terms[int(fixed.argmax())]}' never changes "
            "within a firm. Leave it out."
        )
    # Where no firm links two spans of years, a dummy is spare; no reported term depends on which.
    kept = [*new_columns(within[:, :years], within[:, :0]), *range(years, len(terms))]
    if len(firm) <= len(kept) + firm.max() + 1:
        raise EstimationError("Too few rows: the firm effects and terms use up all of them.")
    require_full_rank(within[:, kept], [terms[at] for at in kept], "the equation within firms")
    return kept, lengths[kept]


def _within(
    outcome: FloatArray, regressors: FloatArray, firm: IntArray, year: IntArray, sample: Sample
) -> tuple[FloatArray, FloatArray]:
    from linearmodels.panel import PanelOLS

    index = pd.MultiIndex.from_arrays([firm, year])
    options: dict[str, Any] = {"cov_type": "unadjusted"}
    if not sample.classical:
        groups = np.arange(len(firm)) if sample.clusters is None else sample.clusters
        clusters = pd.Series(groups, index=index)
        options = {"cov_type": "clustered", "clusters": clusters, "group_debias": True}
    model = PanelOLS(
        pd.Series(outcome, index=index, name="outcome"),
        pd.DataFrame(regressors, index=index).rename(columns=str),
        entity_effects=True,
        check_rank=False,
    )
    fit = model.fit(**options)
    return fit.params.to_numpy(), fit.cov.to_numpy()
