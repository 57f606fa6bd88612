"""Firms do R&D only above a threshold, which a subsidy may help them over (Cerulli's 3.4, 3.5)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from firmlab.data.formulas import Equation
from firmlab.errors import ConvergenceError, EstimationError, OptionError, suggest, warn
from firmlab.estimators.clustering import Sample
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.treatment.formula import Formula
from firmlab.estimators.treatment.gaps import Decision, controlled_decision, profitability_gaps
from firmlab.estimators.treatment.heckman import Heckman
from firmlab.estimators.treatment.instruments import (
    instrument_tests,
    instrumented,
    new_columns,
    require_outside,
)
from firmlab.estimators.treatment.linear import instrument_formula
from firmlab.estimators.treatment.selection import MILLS, Regime
from firmlab.estimators.treatment.steps import Parameters
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.options import option

_MANY_UNFUNDED = 0.25
_GAP_NOTE = (
    "Among subsidised firms that do R&D, share_induced would do none without the subsidy, and "
    "mean_gap is their unsubsidised optimal R&D less their threshold."
)


class ThresholdModel(Heckman):
    """Heckman's model of R&D with profitability gaps, and optionally an endogenous subsidy.

    The subsidy must be a term of both formulas. It is endogenous if `instruments` are given.
    """

    instruments: str | None = option(None, "Instruments for the subsidy, as in a + b.")
    anchor: str | None = option(
        None, "A term that moves optimal R&D but not the threshold; by default the subsidy."
    )

    def _validate(self) -> None:
        super()._validate()
        if self.instruments and (self.method == "ml" or self.covariance == "classical"):
            raise OptionError(
                "With instruments, the method is two-step and the standard errors are robust."
            )

    def fit(self, data: pd.DataFrame) -> Estimate:
        outcome = Formula(self.outcome, data, "outcome")
        selection = Formula(self.selection, data, "selection")
        policy = self._required_policy(outcome.full.terms)
        anchor = self.anchor or policy
        shared = [term for term in outcome.full.terms if term in selection.full.terms]
        for name in (policy, anchor):
            if name not in shared:
                raise OptionError(
                    f"'{name}' must be a term of both outcome and selection. "
                    f"{suggest(name, shared)}"
                )
        for equation in (outcome.full, selection.full):
            self._require_plain_subsidy(equation, policy)
        if self.instruments:
            sample, regime, found, diagnostics, decision = self._endogenous(
                data, outcome, selection, policy
            )
        else:
            sample, choice, regime = self._selected(data, outcome, selection)
            _, found, diagnostics = self._estimate(choice, [regime], sample)
            decision = Decision(found, choice, "selection")

        rows = None
        if decision is not None:
            reported = found.names
            found, columns = profitability_gaps(decision, policy, anchor)
            added = found.names[len(decision.found.names) :]
            found = found.select([*reported, *added])
            optimal = _optimal_rd(found, outcome.full, regime, sample)
            if "profitability_gap" in columns:
                columns |= {"optimal_rd": optimal, "threshold": optimal - columns.pop("surplus")}
            rows = sample.aligned(columns)
        model = "Threshold model" + " with an endogenous subsidy" * bool(self.instruments)
        return self._report(
            self._title(model, regime.equation.response),
            sample,
            found.names,
            found.values,
            sample.cov(found.influence, found.classical),
            self._effect(regime.equation, sample.rows[regime.rows], "outcome:"),
            diagnostics={"selected": len(regime.rows), **diagnostics},
            notes=[_GAP_NOTE] * (decision is not None),
            rows=rows,
        )

    def _require_plain_subsidy(self, equation: Equation, policy: str) -> None:
        """Gaps set the subsidy's term to zero, which must amount to having no subsidy."""
        complete = replace(equation, regressors=equation.regressors[equation.has_regressors])
        if len(self._policy_terms(complete, policy)) > 1:
            raise OptionError(
                f"Profitability gaps need '{policy}' to enter each formula once, on its own. "
                "For other forms use heckman."
            )
        doses = complete.regressors[:, equation.terms.index(policy)]
        if doses.size and policy not in equation.variables and doses.min() != 0:
            raise OptionError(
                f"Profitability gaps need a term that is 0 without a subsidy, but the least "
                f"'{policy}' is {doses.min():.3g}. Use a column that is, or heckman."
            )

    def _endogenous(
        self, data: pd.DataFrame, outcome: Formula, selection: Formula, policy: str
    ) -> tuple[Sample, Regime, Parameters, dict[str, Any], Decision | None]:
        """A probit on every exogenous variable, then 2SLS on performers with its Mills ratio."""
        outside = instrument_formula(self.instruments or "", data)
        require_outside(outside.full, [policy, outcome.full.response])
        undefined = ("missing a term of outcome", ~outcome.full.has_regressors)
        losses = [*outside.losses(), undefined]
        sample, choice, regime = self._selected(data, outcome, selection, losses)
        sample, seen, equation = replace(sample, classical=False), regime.rows, regime.equation
        parts = (choice, outcome.on(sample.rows), outside.on(sample.rows))
        terms = [term for part in parts for term in part.terms]
        columns = np.column_stack([part.regressors for part in parts])
        exogenous = np.flatnonzero(np.array(terms) != policy)
        exogenous = exogenous[new_columns(columns[:, exogenous], columns[:, :0])]
        reduced = replace(
            choice, terms=tuple(terms[at] for at in exogenous), regressors=columns[:, exogenous]
        )

        suspect = np.array([term == policy for term in equation.terms])
        # Variables that shift only the threshold do not count as instruments for the subsidy.
        barriers = np.delete(choice.regressors, choice.terms.index(policy), axis=1)
        known = np.column_stack([barriers[seen], equation.regressors[:, ~suspect]])
        known = known[:, new_columns(known, known[:, :0])]
        if not new_columns(parts[2].regressors[seen], known):
            raise EstimationError(
                f"Missing exclusion restriction: '{policy}' needs an instrument that is in "
                "neither outcome nor selection."
            )
        design = instrumented(
            equation.regressors, equation.terms, suspect, reduced.regressors[seen]
        )
        regime = replace(regime, instruments=design.instruments)
        probit, found, diagnostics = self._estimate(reduced, [regime], sample)
        if not new_columns(barriers[seen], equation.regressors):
            warn(
                "Missing exclusion restriction: no term of selection is left out of outcome, so "
                "the instruments must correct for both the subsidy and selection."
            )
        if (unfunded := np.mean(selection.term(policy)[sample.rows] == 0)) > _MANY_UNFUNDED:
            warn(
                f"'{policy}' is zero in {unfunded:.0%} of rows, but this method supposes that it "
                "is linear in the instruments with a normal error. Some bias will remain."
            )
        diagnostics["first_stage_f"] = _strength(
            equation, known, parts[2].regressors[seen], probit.residual[seen], policy, sample, seen
        )
        try:
            decision = controlled_decision(found, choice, policy, reduced.regressors)
        except (EstimationError, ConvergenceError) as problem:
            warn(
                "Profitability gaps are left out: they need the subsidy that was on offer to "
                f"firms that do no R&D. {problem}"
            )
            decision = None
        return sample, regime, found, diagnostics, decision


def _strength(
    equation: Equation,
    known: FloatArray,
    instruments: FloatArray,
    mills: FloatArray,
    policy: str,
    sample: Sample,
    seen: IntArray,
) -> float:
    """The effective F of the instruments among performers, given all else that is exogenous."""
    subsidy = equation.regressors[:, equation.terms.index(policy)]
    regressors = np.column_stack([known, mills, subsidy])
    terms = [*["a control"] * known.shape[1], MILLS, policy]
    design = instrumented(regressors, terms, np.array(terms) == policy, instruments)
    clusters = None if sample.clusters is None else sample.clusters[seen]
    performers = replace(sample, rows=sample.rows[seen], clusters=clusters)
    return float(instrument_tests(design, equation.outcome, performers)[0]["first_stage_f"])


def _optimal_rd(found: Parameters, full: Equation, regime: Regime, sample: Sample) -> FloatArray:
    """The R&D that each firm is expected to choose if it does any."""
    coefficients = found.select(regime.names).values
    if full.terms == regime.equation.terms:
        return np.asarray(full.regressors[sample.rows] @ coefficients)
    optimal = np.full(len(sample), np.nan)  # some category has no performer to learn from
    optimal[regime.rows] = regime.equation.regressors @ coefficients
    return optimal
