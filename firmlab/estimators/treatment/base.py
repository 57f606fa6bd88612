"""What all treatment estimators share: the subsidy's term and units, and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from firmlab.data.columns import has_column, numeric
from firmlab.data.formulas import Equation
from firmlab.errors import OptionError, suggest, warn
from firmlab.estimators.clustering import Clustered, Sample
from firmlab.estimators.design_checks import quoted
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.inference import FEW_CLUSTERS
from firmlab.estimators.treatment.additionality import verdict
from firmlab.estimators.treatment.instruments import involving, with_source
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.options import option

_FEW_FUNDED = 10
_USUAL_POLICIES = ("subsidy", "grant")


@dataclass(frozen=True, eq=False)
class Effect:
    """The parameter that measures the subsidy's effect, and what it is the effect of."""

    parameter: str
    outcome: str
    doses: FloatArray  # the policy variable, on `rows` of the user's table
    rows: IntArray
    terms: tuple[str, ...] = ()  # those that involve the policy variable, if it is in a formula


class Evaluation(Clustered):
    """Base of the treatment estimators."""

    amount: str | None = option("subsidy", "Column of subsidies in the outcome's units, or empty.")
    spending: Literal["total", "private"] = option(
        "total", "Whether the outcome is R&D with or without the subsidy."
    )

    def _report(
        self,
        title: str,
        sample: Sample,
        names: Sequence[str],
        values: FloatArray,
        cov: FloatArray,
        effect: Effect | None,
        *,
        diagnostics: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
        **extras: Any,
    ) -> Estimate:
        fit = Estimate.from_arrays(names, values, cov, title=title, nobs=len(sample), **extras)
        found = sample.diagnostics | dict(diagnostics or {})
        if effect is not None:
            _warn_of_small_group(sample, effect)
        if effect is None:
            sentence = "For an additionality case, name the subsidy's term in policy."
        elif len(effect.terms) > 1:
            sentence = (
                f"No additionality case is given, since the effect is split between "
                f"{quoted(effect.terms)} and so differs from firm to firm."
            )
        else:
            found["additionality"], sentence = verdict(
                float(fit.params[effect.parameter]),
                float(fit.std_errors[effect.parameter]),
                self._subsidy_size(sample.data, effect),
                effect.outcome,
                self.spending,
            )
        return replace(fit, diagnostics=found, notes=(*notes, sentence))

    def _subsidy_size(self, data: pd.DataFrame, effect: Effect) -> float | None:
        """The subsidy behind one unit of the policy variable, or None if the data do not say."""
        if self.amount is None or (self.amount == "subsidy" and not has_column(data, "subsidy")):
            return None
        amounts = numeric(data, self.amount)[effect.rows]
        if not has_column(data, effect.outcome) or _is_dummy(amounts):
            return None
        received = amounts[(effect.doses == 1) & ~np.isnan(amounts)]
        in_levels = np.array_equal(amounts, effect.doses)
        if not in_levels and not (_is_dummy(effect.doses) and received.sum() > 0):
            return None
        outcome = numeric(data, effect.outcome)[effect.rows]
        short = (outcome < amounts)[(amounts > 0) & (outcome != 0)]
        if (amounts[effect.doses == 0] > 0).any():
            doubt = f"Some untreated rows have a positive '{self.amount}'"
        elif self.spending == "total" and short.sum() > len(short) / 2:
            doubt = (
                f"'{effect.outcome}' is below '{self.amount}' for most recipients, which total R&D "
                "in the same units cannot be"
            )
        else:
            return 1.0 if in_levels else float(received.mean())
        warn(f"{doubt}. The additionality case therefore uses only the effect's sign.")
        return None

    def _policy_terms(self, equation: Equation, policy: str) -> tuple[str, ...]:
        """The terms through which the subsidy acts: as an amount, as a dummy or in a product."""
        names = with_source(policy, equation.variables)
        related = involving(equation, [*names, self.amount] if self.amount else names)
        funded = equation.regressors[:, equation.terms.index(policy)] != 0
        if not funded.all():
            related |= (equation.regressors == funded[:, None]).all(axis=0)
        return tuple(compress(equation.terms, related))


class TermEvaluation(Evaluation):
    """An estimator whose effect is the coefficient of one term of a formula."""

    policy: str | None = option(None, "The subsidy's term; by default subsidy, or else grant.")

    def _policy(self, terms: Sequence[str]) -> str | None:
        if self.policy is None:
            return next((name for name in _USUAL_POLICIES if name in terms), None)
        if self.policy not in terms:
            raise OptionError(
                f"policy must be a term of the formula, and '{self.policy}' is not. "
                f"{suggest(self.policy, terms)}"
            )
        return self.policy

    def _required_policy(self, terms: Sequence[str]) -> str:
        if (policy := self._policy(terms)) is None:
            raise OptionError(
                "Put the subsidy in the outcome formula and name its term in policy. The terms "
                f"are: {', '.join(terms)}."
            )
        return policy

    def _effect(self, equation: Equation, rows: IntArray, prefix: str = "") -> Effect | None:
        """The effect in `equation`, which holds `rows` of the user's table."""
        if (policy := self._policy(equation.terms)) is None:
            return None
        doses = equation.regressors[:, equation.terms.index(policy)]
        related = self._policy_terms(equation, policy)
        return Effect(prefix + policy, equation.response, doses, rows, related)


def _is_dummy(values: FloatArray) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _warn_of_small_group(sample: Sample, effect: Effect) -> None:
    if sample.classical or sample.n_clusters < FEW_CLUSTERS:
        return
    groups = {"Subsidies go to": effect.doses != 0}
    if _is_dummy(effect.doses):
        groups["The comparison group holds"] = effect.doses == 0
    for group, members in groups.items():
        at = np.searchsorted(sample.rows, effect.rows[members])
        units = len(at if sample.clusters is None else np.unique(sample.clusters[at]))
        if units < _FEW_FUNDED:
            warn(
                f"{group} only {units} of the {sample.n_clusters:,} firms or clusters, so the "
                "effect's standard error is likely to be too small."
            )
