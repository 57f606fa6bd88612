"""The solved collateral model, and the panels that it makes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from firmlab.errors import ConvergenceError, OptionError, warn
from firmlab.models.collateral import accuracy, solver
from firmlab.models.collateral.choice import Choice
from firmlab.models.collateral.economics import Primitives, solvency_limit
from firmlab.models.collateral.model import CollateralFirm
from firmlab.models.collateral.paths import Firms, advance_roughly, decide_all
from firmlab.models.collateral.surface import Grid
from firmlab.models.protocol import panel_frame, sample_size
from firmlab.numerics.arrays import FloatArray
from firmlab.numerics.markov import discretize_ar1
from firmlab.numerics.seeds import Seed, generator
from firmlab.numerics.spline import Axis

_PRODUCTIVITY, _POLICY, _WAGE, _OUTPUT, _PROXY = range(5)  # random streams
_CHECKED_FIRMS = 2000
_BELLMAN_ERROR_LIMIT = 0.01
_EDGE_SHARE_LIMIT = 0.005


class CollateralSolution:
    """Optimal policies, their accuracy in `diagnostics`, and `simulate`."""

    def __init__(self, model: CollateralFirm) -> None:
        self.model = model
        self._firm = Primitives(*(getattr(model, name) for name in Primitives._fields))
        nodes, transition = discretize_ar1(
            model.discretization,
            model.productivity_points,
            model.persistence,
            model.volatility,
            model.productivity_span,
        )
        limit = solvency_limit(self._firm)
        self._grid = Grid(
            Axis(float(nodes[0]), float(nodes[-1]), len(nodes)),
            Axis(*model._log_wealth_range(), model.wealth_points),
            Axis(model.log_ratio_min, math.log(limit), model.ratio_points),
        )
        self._solved = solver.iterate(
            self._firm, self._grid, transition, model.tolerance, model.max_iterations
        )
        visited, _ = next(self._years(_CHECKED_FIRMS, seed=0))
        self.diagnostics: dict[str, Any] = {
            "iterations": self._solved.iterations,
            "states": math.prod(axis.points for axis in self._grid),
            "log_wealth_min": self._grid.wealth.low,
            "log_wealth_max": self._grid.wealth.high,
            "solvency_limit": limit,
            **accuracy.measure(self._firm, self._grid, self._solved, transition, visited),
        }
        if not self.diagnostics["bellman_error_p99"] < _BELLMAN_ERROR_LIMIT:
            warn(
                f"The Bellman error is {self.diagnostics['bellman_error_p99']:.1e} at its 99th "
                "percentile. Raise wealth_points, ratio_points or productivity_points."
            )

    def policy(
        self, productivity: ArrayLike, wealth: ArrayLike, capital: ArrayLike
    ) -> pd.DataFrame:
        """Optimal choices at any states. States and choices are logs; `value` is a level."""
        states = np.broadcast_arrays(productivity, wealth, capital)
        firms = Firms(*(np.array(state, dtype=float).ravel() for state in states))
        if not np.isfinite(firms).all():
            raise OptionError("productivity, wealth and capital must be finite.")
        best = self._decide(firms)
        kept = {name: best[name] for name in ("capital_next", "wealth_next", "dividend", "value")}
        return pd.DataFrame(firms._asdict() | kept | {"constrained": best["capital_gain"] > 0})

    def simulate(self, firms: int = 1000, periods: int = 10, seed: Seed = 0) -> pd.DataFrame:
        """A balanced panel in logs. Its `attrs["diagnostics"]` has the shares at each limit."""
        firms, periods = sample_size(firms, periods)
        model, years = self.model, self._years(firms, seed)
        history = [next(years) for _ in range(periods + 1)]
        productivity, wealth, capital = np.stack([state for state, _ in history], axis=-1)
        gain, at_limit = (
            np.column_stack([best[name] for _, best in history[:-1]])
            for name in ("capital_gain", "at_ratio_limit")
        )
        wealth_next, capital_next = wealth[:, 1:], capital[:, 1:]
        productivity, wealth, capital = productivity[:, :-1], wealth[:, :-1], capital[:, :-1]

        def noise(sd: float, *stream: int) -> FloatArray | float:
            return generator(seed, *stream).normal(0, sd, (periods, firms)).T if sd else 0.0

        efficiency = productivity + model.capital_elasticity * capital
        labor = (math.log(model.labor_elasticity) - noise(model.wage_sd, _WAGE) + efficiency) / (
            1 - model.labor_elasticity
        )
        columns = {
            "output": efficiency + model.labor_elasticity * labor + noise(model.output_sd, _OUTPUT),
            "labor": labor,
            "capital": capital,
            "wealth": wealth,
            "capital_next": capital_next + noise(model.proxy_sd, _PROXY, 0),
            "wealth_next": wealth_next + noise(model.proxy_sd, _PROXY, 1),
            "true_productivity": productivity,
            "true_constrained": gain > 0,
        }
        edges = {
            "lower log_wealth_min": wealth < self._grid.wealth.low,
            "raise log_wealth_max": wealth > self._grid.wealth.high,
            "lower log_ratio_min": at_limit < 0,
        }
        shares = {
            "share_constrained": gain > 0,
            "share_at_solvency_limit": at_limit > 0,
            "share_on_grid_edge": np.any(list(edges.values()), axis=0),
            "share_beyond_productivity_grid": np.abs(productivity) > self._grid.productivity.high,
        }
        diagnostics = {name: float(np.mean(rows)) for name, rows in shares.items()}
        if diagnostics["share_on_grid_edge"] > _EDGE_SHARE_LIMIT:
            remedies = " and ".join(remedy for remedy, rows in edges.items() if rows.any())
            warn(
                f"The grid is too small: over {_EDGE_SHARE_LIMIT:.1%} of firm-years are on or "
                f"beyond its edge, where choices are unreliable. To widen it, {remedies}."
            )
        return panel_frame(columns, diagnostics)

    def _decide(self, firms: Firms) -> dict[str, FloatArray]:
        choices = decide_all(self._firm, self._grid, self._solved, firms)
        if not np.isfinite(choices).all():
            raise ConvergenceError(
                "Some firms are so far outside the grid that they have no finite choice. Widen "
                "log_wealth_min and log_wealth_max, or lower policy_sd."
            )
        return dict(zip(Choice._fields, choices, strict=True))

    def _years(self, firms: int, seed: Seed) -> Iterator[tuple[Firms, dict[str, FloatArray]]]:
        """Each year's states and choices after the burn-in, without end."""
        model = self.model
        innovations, surprises = generator(seed, _PRODUCTIVITY), generator(seed, _POLICY)

        def shocked(productivity: FloatArray, wealth: FloatArray, capital: FloatArray) -> Firms:
            innovation = model.volatility * innovations.standard_normal(firms)
            if model.policy_sd:
                wealth = wealth + model.policy_sd * surprises.standard_normal(firms)
                capital = capital + model.policy_sd * surprises.standard_normal(firms)
            return Firms(model.persistence * productivity + innovation, wealth, capital)

        productivity = model._productivity_sd * innovations.standard_normal(firms)
        middle = np.full(firms, (self._grid.wealth.low + self._grid.wealth.high) / 2)
        state = Firms(productivity, middle, middle.copy())
        for _ in range(model.burn_in):
            advance_roughly(self._grid, self._solved, state)
            state = shocked(*state)
        while True:
            best = self._decide(state)
            yield state, best
            state = shocked(state.productivity, best["wealth_next"], best["capital_next"])
