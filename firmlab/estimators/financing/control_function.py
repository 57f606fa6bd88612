"""The three-stage estimator of Tiwari, Mohnen, Palm and Schim van der Loeff (2014)."""

import dataclasses
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr

from firmlab.data.panel import Panel
from firmlab.errors import OptionError, warn
from firmlab.estimators.design_checks import quoted
from firmlab.estimators.financing.covariates import Covariates
from firmlab.estimators.financing.effects import Effects
from firmlab.estimators.financing.result import (
    ControlFunctionEstimate,
    first_stage_estimate,
    specification_tests,
)
from firmlab.estimators.financing.sample import Sample
from firmlab.estimators.financing.stages import REGIMES, Corrections, Stages
from firmlab.estimators.inference import Bootstrapped, cluster_cov, firm_bootstrap
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.options import option

_WEAK = 10
_NOTES = (
    "Terms in brackets are control functions. The coefficients of innovation and constraint are "
    "relative to the sd of their errors.",
    "ape: average partial effects on probabilities; for a 0/1 variable, of going from 0 to 1.",
)
_RD_NOTE = (
    "rd_gap: R&D of constrained less unconstrained innovators with the same covariates, selection "
    "included. rd_effect: the effect of the constraint itself."
)


class ControlFunction(Bootstrapped):
    """Innovation, financial constraint and R&D with endogenous finances (Tiwari et al. 2014).

    Stage 1 fits the reduced form of the endogenous variables with one firm effect, stage 2 a
    bivariate probit for innovation and constraint, and stage 3 R&D in the two regimes. Standard
    errors cluster by firm and carry all stages.
    """

    innovation: str = option(
        "innovates ~ debt + liquidity + size + cash_flow + age + multi_plant + market_share",
        "Formula of the 0/1 decision to innovate.",
    )
    constraint: str = option(
        "constrained ~ debt + liquidity + size + cash_flow + age",
        "Formula of the 0/1 financial constraint; empty cells mean that it was not reported.",
    )
    rd: str | None = option(
        "rd ~ size + cash_flow + age + multi_plant",
        "Formula of innovators' R&D; empty to stop after stage 2.",
    )
    endogenous: tuple[str, ...] = option(
        ("debt", "liquidity", "size"), "Columns of the continuous endogenous variables."
    )
    instruments: tuple[str, ...] = option(
        ("debt_shifter", "liquidity_shifter", "size_shifter", "past_loss"),
        "Columns or formula terms that are in none of the equations.",
    )
    firm: str = option("firm", "Column that identifies the firm.")
    year: str = option("year", "Column of the year or survey wave.")
    unreported_years: tuple[int, ...] = option(
        (), "Years in which non-innovators were not asked about the constraint."
    )
    at: dict[str, float] = option({}, "Covariates' values for partial effects; else their means.")
    endogeneity: bool = option(True, "Control for the endogenous variables' shocks.")
    firm_effect: bool = option(True, "Control for a firm effect.")
    selection: bool = option(True, "Add the selection terms to the R&D equations.")
    variance: Literal["by-years", "constant"] = option(
        "by-years",
        "Whether errors' variances follow the years a firm is seen; constant: the paper.",
    )
    plot_effect: str | None = option(
        None, "Variable whose effect is plotted; the first endogenous one if not given."
    )
    plot_along: tuple[str, ...] = option((), "Covariates to plot it against; else up to six.")

    def _validate(self) -> None:
        if not self.endogenous:
            raise OptionError("endogenous needs at least one column. With none, use biprobit.")

    def fit(self, data: pd.DataFrame) -> ControlFunctionEstimate:
        """Run the three stages, and find the partial effects."""
        formulas = {"innovation": self.innovation, "constraint": self.constraint}
        sample = Sample.from_frame(
            data,
            formulas | ({"rd": self.rd} if self.rd else {}),
            self.endogenous,
            self.instruments,
            Panel.from_frame(data, self.firm, self.year, ()),
            self.unreported_years,
        )
        covariates = Covariates.from_frame(data, sample.equations, sample.panel.source_row)
        for name in (*self.at, *self.plot_along, *filter(None, [self.plot_effect])):
            covariates.require(name)
        corrections = Corrections(
            self.endogeneity, self.firm_effect, self.selection, self.variance == "by-years"
        )
        stages = Stages(sample, corrections)
        effects = Effects(stages, covariates)
        names, found = effects.report(self.at)
        cov = pd.DataFrame(cluster_cov(found.influence), names, names)
        tables = {
            "Wald tests": specification_tests(stages, pd.Series(found.value, names), cov),
            "First stage": self._first_stage_table(stages),
        }
        if self.selection and self.rd:
            _check_exclusions(sample)
        fit = ControlFunctionEstimate.from_arrays(
            names,
            found.value,
            cov,
            title="Three-stage control function",
            nobs=len(sample.panel),
            diagnostics=_diagnostics(stages) | ({"at": dict(self.at)} if self.at else {}),
            notes=(*_NOTES, _RD_NOTE) if self.rd else _NOTES,
            tables={name: table for name, table in tables.items() if not table.empty},
            rows=_rows(stages, data),
            first_stage=first_stage_estimate(stages),
            _effects=effects,
            _at=self.at,
        )
        return self._bootstrapped(fit, stages, covariates) if self.bootstrap else fit

    def _first_stage_table(self, stages: Stages) -> pd.DataFrame:
        table = pd.DataFrame(index=pd.Index(self.endogenous, name="variable"))
        if stages.factor:
            table["loading"] = stages.factor.parameters.loadings
            table["shock_sd"] = np.sqrt(np.diag(stages.factor.parameters.shock_cov))
        if self.endogeneity:
            table["conditional_F"] = strength = stages.first.instrument_strength()
            if strength.min() < _WEAK:
                warn(
                    f"Weak instruments for {quoted(list(table.index[strength < _WEAK]))}: the "
                    f"conditional F is as low as {strength.min():.1f}. Below {_WEAK}, estimates "
                    "and standard errors can both mislead."
                )
        return table

    def _bootstrapped(
        self, fit: ControlFunctionEstimate, stages: Stages, covariates: Covariates
    ) -> ControlFunctionEstimate:
        sample, like = stages.sample, stages.factor.signal if stages.factor else None

        def statistic(copies: IntArray) -> FloatArray:
            drawn, rows = sample.resample(copies)
            again = Stages(drawn, stages.corrections, like)
            return Effects(again, covariates.take(rows), errors=False).report(self.at)[1].value

        draws = firm_bootstrap(statistic, sample.panel.n_firms, self.bootstrap, self.seed)
        errors = pd.DataFrame({"analytic": fit.std_errors})
        errors["bootstrap"] = np.sqrt(np.diag(draws.cov))
        errors["ratio"] = errors["bootstrap"] / errors["analytic"]
        return dataclasses.replace(
            fit,
            cov=pd.DataFrame(draws.cov, fit.cov.index, fit.cov.columns),
            diagnostics={**fit.diagnostics, **draws.diagnostics},
            tables={**fit.tables, "Standard errors": errors.rename_axis("parameter")},
            notes=(*fit.notes, "Standard errors are the bootstrap's; the Wald tests are analytic."),
        )


def _check_exclusions(sample: Sample) -> None:
    rd = sample.regressors(2)
    everything = rd + sample.regressors(0) + sample.regressors(1)
    if sum(position >= len(rd) for position in everything.independent()) < 2:
        warn(
            "The two selection terms need two variables that are in the innovation or constraint "
            "equation but not in R&D's. With fewer, stage 3 rests on the normal curve's shape."
        )


def _diagnostics(stages: Stages) -> dict[str, Any]:
    panel, outcomes = stages.sample.panel, stages.sample.outcomes.values
    lengths, firms = np.unique(np.bincount(panel.firm), return_counts=True)
    diagnostics: dict[str, Any] = {
        "firms": panel.n_firms,
        "firms_by_years_seen": dict(zip(map(str, lengths), firms.tolist(), strict=True)),
        "rows_without_constraint": int(np.isnan(outcomes[:, 1]).sum()),
        "second_stage_loglik": stages.rows.loglik,
    }
    if stages.regimes:
        counts = [int(regime.rows.sum()) for regime in stages.regimes]
        diagnostics |= {f"{name}_rows": n for name, n in zip(REGIMES, counts, strict=True)}
        diagnostics["innovators_missing_rd_or_constraint"] = int(outcomes[:, 0].sum()) - sum(counts)
    return diagnostics | {"dropped": dict(panel.dropped)}


def _rows(stages: Stages, data: pd.DataFrame) -> pd.DataFrame:
    factor, firm = stages.factor, stages.firm
    shocks = factor.shocks if factor else stages.first.residuals
    columns = {f"{x}_shock": shocks[:, at] for at, x in enumerate(stages.sample.endogenous.names)}
    if factor:
        columns["firm_effect"] = factor.effect[firm]
        columns["firm_effect_sd"] = np.sqrt(factor.variance[firm])
    innovation, constraint = ndtr(stages.rows.standard_indices)
    columns |= {"innovation_probability": innovation, "constraint_probability": constraint}
    return stages.sample.panel.aligned(columns, data)
