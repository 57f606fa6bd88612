"""A user's table as the arrays that the three stages read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from formulaic import Formula

from firmlab.data.columns import column, numeric
from firmlab.data.formulas import Equation, columns_read, equation, on_rows
from firmlab.data.panel import Panel
from firmlab.errors import DataError, EstimationError, OptionError, warn
from firmlab.estimators.design_checks import excluded_terms, require_binary
from firmlab.numerics.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Columns:
    """Named columns of a matrix."""

    names: tuple[str, ...]
    values: FloatArray

    def __add__(self, other: "Columns") -> "Columns":
        return Columns(self.names + other.names, np.column_stack([self.values, other.values]))

    def __len__(self) -> int:
        return len(self.names)

    def pick(self, positions: Sequence[int]) -> "Columns":
        return Columns(tuple(self.names[at] for at in positions), self.values[:, list(positions)])

    def take(self, rows: IntArray | BoolArray) -> "Columns":
        return Columns(self.names, self.values[rows])

    def independent(self) -> list[int]:
        """The positions of the columns that earlier ones cannot reproduce."""
        triangle, kept = np.asarray(np.linalg.qr(self.values, mode="r")), [0]
        for position in range(1, len(self)):
            if excluded_terms(triangle[:, [position]], ["new"], triangle[:, kept]):
                kept.append(position)
        return kept


@dataclass(frozen=True, eq=False)
class Sample:
    """The usable rows, sorted by firm and year."""

    panel: Panel
    equations: tuple[Equation, ...]  # innovation, constraint and perhaps R&D, on the whole table
    outcomes: Columns
    endogenous: Columns
    included: Columns  # a constant, and the equations' exogenous terms
    instruments: Columns

    @classmethod
    def from_frame(
        cls,
        data: pd.DataFrame,
        formulas: dict[str, str],
        endogenous: Sequence[str],
        instruments: Sequence[str],
        panel: Panel,
        unreported_years: Sequence[int],
    ) -> Self:
        equations = tuple(equation(text, data, field) for field, text in formulas.items())
        listed = " + ".join(instruments) or "1"
        excluded = equation(listed, data, "instruments", response=False)
        finances = {_label(data, name) for name in endogenous}
        _check_roles(data, equations, formulas, excluded, finances)
        values = Columns(tuple(endogenous), np.column_stack([numeric(data, x) for x in endogenous]))

        needs = {f"missing {equations[0].response}": ~np.isnan(equations[0].outcome)}
        for name, cells in zip(values.names, values.values.T, strict=True):
            needs[f"missing {name}"] = ~np.isnan(cells)
        for field, part in zip(formulas, equations, strict=True):
            needs[f"missing a regressor of {field}"] = part.has_regressors
        needs["missing an instrument"] = excluded.has_regressors
        for reason, present in needs.items():
            _warn_of_selection(equations[0], panel.source_row, present, reason)
            panel = panel.keep(present[panel.source_row], reason)
        if len(panel) < len(data):
            rows = panel.source_row
            equations = tuple(on_rows(text, data, field, rows) for field, text in formulas.items())
            excluded = on_rows(listed, data, "instruments", rows, response=False)
        for name, cells in zip(values.names, values.values.T, strict=True):
            if len(np.unique(cells[panel.source_row])) == 2:
                warn(f"'{name}' has only two values, but control functions need continuous ones.")

        included = Columns(("Intercept",), np.ones((len(data), 1)))
        for part in equations:
            terms = Columns(part.terms, part.regressors)
            exogenous = _exogenous_positions(data, part, finances)
            included += terms.pick([at for at in exogenous if part.terms[at] not in included.names])
        outcomes = Columns(
            tuple(part.response for part in equations),
            np.column_stack([part.outcome for part in equations]),
        ).take(panel.source_row)
        _check_outcomes(outcomes, panel, unreported_years)
        whole = (values, included, Columns(excluded.terms, excluded.regressors))
        return cls(panel, equations, outcomes, *(part.take(panel.source_row) for part in whole))

    def regressors(self, number: int) -> Columns:
        part = self.equations[number]
        return Columns(part.terms, part.regressors[self.panel.source_row])

    def regime(self, constrained: int) -> BoolArray:
        """The innovators in one regime whose R&D is known."""
        innovates, constraint, rd = self.outcomes.values.T
        return np.asarray((innovates == 1) & (constraint == constrained) & ~np.isnan(rd))

    def resample(self, copies: IntArray) -> tuple["Sample", IntArray]:
        """A bootstrap sample with `copies[f]` copies of firm f, and the rows that it took."""
        panel = self.panel.resample(copies)
        position = np.zeros(len(self.equations[0].outcome), dtype=np.int64)
        position[self.panel.source_row] = np.arange(len(self.panel))
        parts = (self.outcomes, self.endogenous, self.included, self.instruments)
        rows = position[panel.source_row]
        return Sample(panel, self.equations, *(part.take(rows) for part in parts)), rows


def _label(data: pd.DataFrame, name: str) -> str:
    """The column's own name, since `column` forgives letter case."""
    return str(column(data, name).name)


def _warn_of_selection(
    innovation: Equation, rows: IntArray, present: BoolArray, reason: str
) -> None:
    """Surveys put some questions only to innovators, and the loss of the rest biases stage 2."""
    outcomes = innovation.outcome[rows]
    lost = outcomes[~present[rows]]
    if lost.size and np.ptp(lost) == 0 and lost.size * np.mean(outcomes != lost[0]) > 10:
        warn(
            f"All {lost.size:,} rows dropped as '{reason}' have '{innovation.response}' = "
            f"{lost[0]:g}. That selects on the outcome and biases the estimates. Every regressor, "
            "even R&D's, is needed for innovators and non-innovators alike."
        )


def _exogenous_positions(data: pd.DataFrame, part: Equation, finances: set[str]) -> list[int]:
    return [
        position
        for term, positions in part.spec.term_indices.items()
        if not finances & {_label(data, name) for name in columns_read([term])}
        for position in positions
    ]


def _check_roles(
    data: pd.DataFrame,
    equations: Sequence[Equation],
    formulas: dict[str, str],
    instruments: Equation,
    finances: set[str],
) -> None:
    responses = {part.response.casefold() for part in equations}
    if len(responses) < len(equations):
        raise OptionError(f"{', '.join(formulas)} must each explain a different outcome.")
    for text in formulas.values():
        # np.log(rd) makes rd an outcome, but I(rd / size) says nothing of the kind about size.
        if len(read := columns_read(getattr(Formula(text), "lhs", ()))) == 1:
            responses.add(read[0].casefold())
    roles = {field: part.variables for field, part in zip(formulas, equations, strict=True)}
    roles |= {"instruments": instruments.variables, "endogenous": frozenset(finances)}
    for field, names in roles.items():
        for name in sorted(names):
            if name.casefold() in responses:
                raise OptionError(
                    f"'{name}' is an outcome, so {field} cannot use it. The outcomes are linked "
                    "through their errors, and each regime of R&D has its own intercept."
                )
            if field == "instruments" and _label(data, name) in finances:
                raise OptionError(f"'{name}' is endogenous, so it cannot be in an instrument.")


def _check_outcomes(outcomes: Columns, panel: Panel, unreported_years: Sequence[int]) -> None:
    """Blank the constraint where it was not asked, and refuse outcomes that are not 0 or 1."""
    innovation, constraint = outcomes.names[:2]
    innovates = require_binary(outcomes.values[:, 0], innovation)
    answers = outcomes.values[:, 1]
    for year in unreported_years:
        if year not in panel.year:
            raise OptionError(f"unreported_years has {year}, but no usable row is from that year.")
        answers[~innovates & (panel.year == year)] = np.nan
    known = ~np.isnan(answers)
    if not known.any():
        raise DataError(f"'{constraint}' is missing in every usable row.")
    try:
        constrained = require_binary(answers[known], constraint)
    except EstimationError as problem:
        raise EstimationError(f"Empty regime: {problem}") from None
    others, years = constrained[~innovates[known]], panel.year[known & ~innovates]
    for year in np.unique(years):
        asked = others[years == year]
        if not asked.any() and len(asked) * others.mean() > 10:
            warn(
                f"In {year}, all {len(asked):,} non-innovators have '{constraint}' = 0. If they "
                "were not asked, list that year in unreported_years."
            )
