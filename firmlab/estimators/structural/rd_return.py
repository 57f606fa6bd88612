"""The production-function estimate of the return to R&D (Griliches 1979)."""

import numpy as np
import pandas as pd

from firmlab.data.columns import column, has_column
from firmlab.data.panel import Panel, firm_codes
from firmlab.errors import EstimationError, OptionError, warn
from firmlab.estimators.design_checks import require_full_rank
from firmlab.estimators.estimate import Estimate
from firmlab.estimators.inference import FEW_CLUSTERS, Bootstrapped, cluster_cov, firm_bootstrap
from firmlab.estimators.structural.effects import FixedEffects
from firmlab.numerics.arrays import FloatArray, IntArray
from firmlab.options import option

# Names with a space in them, for the columns that are made here.
_STOCK, _INDUSTRY = "R&D stock", "industry number"
_MAX_GROUPS = 2000


class RDReturn(Bootstrapped):
    """The return to R&D from a production function with a perpetual-inventory R&D stock.

    Log value added is regressed on log labour, capital and R&D stock with year and industry
    effects. The return is the stock's elasticity times the median of value added over the stock,
    so it moves with the obsolescence rate that is assumed (Warusawitharana 2008, section 3.3).
    """

    obsolescence: float = option(
        0.15, "Assumed yearly loss of the R&D stock.", at_least=0, at_most=1
    )
    growth: float = option(0.05, "Assumed growth of R&D before a firm's first year.", above=-1)
    lag: int = option(
        1, "1 uses the stock at the start of the year; 0 at its end.", at_least=0, at_most=50
    )
    warm_up: int = option(0, "A firm's first years that only build its stock.", at_least=0)
    first_year: int | None = option(None, "Years before this one only build the stock.")
    firm_effects: bool = option(False, "Use firm effects in place of industry effects.")

    firm: str = option("firm", "Column of firm identifiers.")
    year: str = option("year", "Column of years.")
    value_added: str = option("value_added", "Column of real value added, in levels.")
    capital: str = option("capital", "Column of real capital, in levels.")
    labor: str | None = option("labor", "Column of labour, in levels; left out if there is none.")
    rd: str = option("rd", "Column of real R&D spending, in levels.")
    industry: str | None = option(None, "Column of industry codes, for industry effects.")

    def _validate(self) -> None:
        if self.obsolescence + self.growth <= 0:
            raise OptionError(
                "obsolescence + growth must be positive, or the first stock is infinite."
            )
        if self.firm_effects and self.industry:
            raise OptionError("Firm effects absorb industry effects. Use industry or firm_effects.")

    def fit(self, data: pd.DataFrame) -> Estimate:
        """`rows` has each row's R&D stock, as used in the regression, and its own return."""
        labor = (
            [self.labor]
            if self.labor and (self.labor != "labor" or has_column(data, "labor"))
            else []
        )
        inputs = [*labor, self.capital, _STOCK]
        panel, filled = self._sample(data, inputs)
        if panel.n_firms < 3:  # after year effects, two firms mirror each other
            raise EstimationError(
                f"Standard errors need at least three firms that do R&D, not {panel.n_firms}."
            )
        if panel.n_firms < FEW_CLUSTERS:
            warn(f"With only {panel.n_firms} firms, the standard errors are too small.")
        values, influence, r_squared = self._estimate(panel, inputs)
        diagnostics = {
            "obsolescence": self.obsolescence,
            "firms": panel.n_firms,
            "adjusted_r_squared": r_squared,
            "median_value_added_to_stock": float(
                np.median(panel[self.value_added] / panel[_STOCK])
            ),
            "rd_years_interpolated": filled,
            "dropped": dict(panel.dropped),
        }
        cov = cluster_cov(influence, panel.firm)
        if self.bootstrap:

            def statistic(copies: IntArray) -> FloatArray:
                return self._estimate(panel.resample(copies), inputs)[0]

            draws = firm_bootstrap(statistic, panel.n_firms, self.bootstrap, self.seed)
            cov, diagnostics = draws.cov, diagnostics | draws.diagnostics
        notes = [f"The return assumes that R&D becomes obsolete at {self.obsolescence:g} a year."]
        notes += [] if labor else ["There is no labour column, so labour is not an input."]
        own_return = values[len(inputs) - 1] * panel[self.value_added] / panel[_STOCK]
        return Estimate.from_arrays(
            [*inputs[:-1], "rd_stock", "rd_return", "steady_state_return"][: len(values)],
            values,
            cov,
            title="Return to R&D from a production function",
            nobs=len(panel),
            diagnostics=diagnostics,
            notes=tuple(notes),
            rows=panel.aligned({"rd_stock": panel[_STOCK], "rd_return": own_return}, data),
        )

    def _sample(self, data: pd.DataFrame, inputs: list[str]) -> tuple[Panel, int]:
        logged = [self.value_added, *inputs[:-1]]
        panel = Panel.from_frame(data, self.firm, self.year, [*logged, self.rd])
        does_rd = np.bincount(panel.firm, panel[self.rd] > 0) > 0
        panel = panel.keep(does_rd[panel.firm], "firm never does R&D")
        # The stock comes first: a year that the regression cannot use still adds to it.
        stock, age, filled = perpetual_inventory(
            panel, self.rd, self.obsolescence, self.growth, self.lag
        )
        added = {_STOCK: stock}
        if self.industry:
            codes = firm_codes(column(data, self.industry))[panel.source_row]
            added[_INDUSTRY] = np.where(codes < 0, np.nan, codes)
        early = age < self.warm_up
        if self.first_year is not None:
            early |= panel.year < self.first_year
        panel = panel.with_columns(added).keep(~early, "only builds the stock")
        panel = panel.complete([*added, *logged])
        for name in (*logged, _STOCK):
            panel = panel.keep(panel[name] > 0, f"{name} not positive")
        if len(np.unique(panel.year)) > _MAX_GROUPS:
            raise OptionError(f"'{self.year}' has more than the limit of {_MAX_GROUPS:,} years.")
        return panel, filled

    def _estimate(self, panel: Panel, inputs: list[str]) -> tuple[FloatArray, FloatArray, float]:
        """The elasticities and returns, each row's influence on them, and the adjusted R²."""
        if self.firm_effects:
            effects = FixedEffects(panel.firm, panel.year)
        elif self.industry:
            effects = FixedEffects(panel[_INDUSTRY].astype(np.int64), panel.year)
        else:
            effects = FixedEffects(panel.year)
        freedom = len(panel) - len(inputs) - effects.absorbed
        if freedom < 1:
            raise EstimationError(
                f"{len(panel)} usable rows are too few for the inputs and effects."
            )
        logs = {name: np.log(panel[name]) for name in (self.value_added, *inputs)}
        outcome = effects.residuals(logs[self.value_added])
        regressors = np.column_stack([effects.residuals(logs[name]) for name in inputs])
        for name, values in zip(inputs, regressors.T, strict=True):
            if values.std() < 1e-9:
                raise EstimationError(f"'{name}' does not vary once the effects are removed.")
        require_full_rank(regressors, inputs, "the production function")
        projector = np.linalg.pinv(regressors)
        elasticities = projector @ outcome
        errors = outcome - regressors @ elasticities
        influence = projector.T * errors[:, None]

        values, columns = list(elasticities), list(influence.T)
        ratios = [panel[self.value_added] / panel[_STOCK]]
        spending = panel[self.rd] > 0
        if self.obsolescence and spending.any():  # at a constant R, the stock would be R / γ
            ratios.append(
                self.obsolescence
                * panel[self.value_added]
                / np.where(spending, panel[self.rd], np.nan)
            )
        for ratio in ratios:
            median, median_influence = _median(ratio)
            values.append(elasticities[-1] * median)
            columns.append(median * influence[:, -1] + elasticities[-1] * median_influence)
        r_squared = 1 - errors @ errors / freedom / logs[self.value_added].var(ddof=1)
        return np.array(values), np.column_stack(columns), float(r_squared)


def perpetual_inventory(
    panel: Panel, rd: str, obsolescence: float, growth: float, lag: int
) -> tuple[FloatArray, FloatArray, int]:
    """Each row's stock `lag` years back, its years since R&D was first reported, and years filled.

    The stock starts as if R&D had always grown at `growth`. R&D between two reports is
    interpolated; before the first and after the last there is no stock.
    """
    reported = np.flatnonzero(~np.isnan(panel[rd]))
    firm, year, spending = panel.firm[reported], panel.year[reported], panel[rd][reported]
    opening = np.searchsorted(firm, np.arange(panel.n_firms))
    first, last = year[opening], year[np.append(opening[1:], len(firm)) - 1]
    lengths = last - first + 1
    if lengths.max() > _MAX_GROUPS:
        raise OptionError(
            f"A firm's years span {lengths.max():,}, past the limit of {_MAX_GROUPS:,}."
        )
    # Lay every firm's calendar years end to end.
    offset = np.cumsum(lengths) - lengths
    stock = np.interp(np.arange(lengths.sum()), offset[firm] + year - first[firm], spending)
    stock[offset] *= (1 + growth) / (obsolescence + growth)
    for years in range(1, lengths.max()):
        cells = offset[lengths > years] + years
        stock[cells] += (1 - obsolescence) * stock[cells - 1]
    age = panel.year - first[panel.firm]
    known = (age >= lag) & (age - lag < lengths[panel.firm])
    found = np.where(known, stock[np.where(known, offset[panel.firm] + age - lag, 0)], np.nan)
    return found, np.where(age < 0, np.inf, age), len(stock) - len(reported)


def _median(values: FloatArray) -> tuple[float, FloatArray]:
    """The median of what is not NaN and each row's influence, by a difference of quantiles."""
    known = ~np.isnan(values)
    width = min(0.5 * known.sum() ** -0.25, 0.25)
    low, median, high = np.quantile(values[known], [0.5 - width, 0.5, 0.5 + width])
    below = values <= median
    shortfall = np.where(known, below[known].mean() - below, 0.0)
    return float(median), shortfall * (high - low) / (2 * width) / known.sum()
