"""A firm with no financial limit, built so that the standard estimators' assumptions all hold."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from firmlab.errors import OptionError
from firmlab.models.protocol import panel_frame, sample_size
from firmlab.numerics.seeds import Seed, generator
from firmlab.options import Options, option

_MATERIALS_SHARE = 0.5  # of planned output; it only sets the units of materials


class FrictionlessFirm(Options):
    """The collateral model's technology with no financial limit: a placebo for OP, LP and ACF.

    The head office sees productivity and capital, and orders materials and next year's capital.
    Then the plant hires at this year's wage, and misses its staffing plan by a lasting error that
    the head office never sees. So both proxies depend on capital and productivity alone, while
    labour has persistent variation of its own.
    """

    labor_elasticity: float = option(0.44, "Output elasticity of labour.", above=0, below=1)
    capital_elasticity: float = option(0.43, "Output elasticity of capital.", above=0, below=1)
    persistence: float = option(0.82, "AR(1) coefficient of log productivity.", above=0, at_most=1)
    volatility: float = option(0.42, "Sd of productivity's innovation.", above=0)
    adjustment_cost: float = option(
        2.0, "Cost of squared capital growth, per unit of squared distance from target.", at_least=0
    )
    discount: float = option(0.8, "The owner's discount factor.", above=0, below=1)
    depreciation: float = option(0.1, "Depreciation rate of capital.", at_least=0, below=1)

    wage_sd: float = option(0.3, "Sd of independent log wage shocks.", at_least=0)
    staffing_sd: float = option(0.5, "Sd of the lasting error in log labour.", at_least=0)
    staffing_persistence: float = option(0.6, "Its AR(1) coefficient.", at_least=0, below=1)
    capital_sd: float = option(0.3, "Sd of shocks to log capital after investing.", at_least=0)
    output_sd: float = option(0.2, "Sd of measurement error in log output.", at_least=0)
    burn_in: int = option(
        50, "Years simulated before the panel starts.", at_least=0, at_most=10_000
    )

    def _validate(self) -> None:
        returns = self.labor_elasticity + self.capital_elasticity
        if returns >= 1:
            raise OptionError(
                f"labor_elasticity + capital_elasticity must be below 1, not {returns:g}: without "
                "decreasing returns, an unconstrained firm has no best size."
            )

    @property
    def truth(self) -> dict[str, float]:
        """The elasticities, under their columns' names, and the productivity process."""
        process = {name: getattr(self, name) for name in ("persistence", "volatility", "output_sd")}
        return {"labor": self.labor_elasticity, "capital": self.capital_elasticity, **process}

    def solve(self) -> "FrictionlessSolution":
        """Find the capital policy, which is linear in logs and has a closed form."""
        labor, capital = self.labor_elasticity, self.capital_elasticity
        cost, discount = self.adjustment_cost, self.discount
        # The target equates capital's marginal profit, at the usual wage, to its user cost.
        user_cost = 1 / discount - 1 + self.depreciation
        target_slope = 1 / (1 - labor - capital)
        target = target_slope * (
            labor * math.log(labor) + (1 - labor) * math.log(capital / user_cost)
        )
        # The stable root of the Euler equation, in a form that also holds with no cost.
        weight = 1 + cost * (1 + discount)
        inertia = 2 * cost / (weight + math.sqrt(weight**2 - 4 * discount * cost**2))
        response = self.persistence * target_slope
        response /= weight - discount * cost * (inertia + self.persistence)
        return FrictionlessSolution(self, target, inertia, response)


@dataclass(frozen=True)
class FrictionlessSolution:
    """Planned log capital is `target + inertia * (capital - target) + response * productivity`."""

    model: FrictionlessFirm
    _target: float
    _inertia: float
    _response: float

    @property
    def diagnostics(self) -> dict[str, float]:
        """The policy's slopes. It is exact, so there is no error to report."""
        return {"capital_inertia": self._inertia, "capital_response": self._response}

    def simulate(self, firms: int = 1000, periods: int = 10, seed: Seed = 0) -> pd.DataFrame:
        """A balanced panel in logs. `capital_next` is the plan, before next year's shock."""
        firms, periods = sample_size(firms, periods)
        model, labor_share = self.model, self.model.labor_elasticity
        innovations, staffing_errors, capital_shocks, wages, output_errors = (
            generator(seed, stream) for stream in range(5)
        )
        staffing_step = model.staffing_sd * math.sqrt(1 - model.staffing_persistence**2)
        productivity, plan = np.zeros(firms), np.full(firms, self._target)
        staffing = staffing_errors.normal(0, model.staffing_sd, firms)
        kept = np.empty((4, periods, firms))
        for year in range(-model.burn_in, periods):
            productivity *= model.persistence
            productivity += innovations.normal(0, model.volatility, firms)
            staffing *= model.staffing_persistence
            staffing += staffing_errors.normal(0, staffing_step, firms)
            capital = plan + capital_shocks.normal(0, model.capital_sd, firms)
            plan = (
                self._target
                + self._inertia * (capital - self._target)
                + self._response * productivity
            )
            if year >= 0:
                kept[:, year] = productivity, staffing, capital, plan
        productivity, staffing, capital, plan = kept.transpose(0, 2, 1)

        capacity = productivity + model.capital_elasticity * capital
        planned_labor = (math.log(labor_share) + capacity) / (1 - labor_share)
        wage = wages.normal(0, model.wage_sd, capital.shape)
        labor = planned_labor - wage / (1 - labor_share) + staffing
        error = output_errors.normal(0, model.output_sd, capital.shape)
        return panel_frame(
            {
                "output": capacity + labor_share * labor + error,
                "labor": labor,
                "capital": capital,
                "materials": math.log(_MATERIALS_SHARE) + capacity + labor_share * planned_labor,
                "capital_next": plan,
                "true_productivity": productivity,
            }
        )
