"""One published result beside ours."""

from dataclasses import dataclass

import pandas as pd

from firmlab.reporting.style import Exhibit


@dataclass(frozen=True)
class Row:
    """One published number and our value for it."""

    quantity: str
    published: float
    ours: float
    tolerance: float  # the absolute gap that still counts as agreement
    also: float | None = None  # ours under the comparison's `variant`


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A table, figure or claim of a paper, recomputed."""

    title: str
    reason: str  # why ours differs, or what agreement shows
    criterion: str  # the rule behind the rows' tolerances or the claims, in words
    rows: tuple[Row, ...] = ()
    claims: tuple[tuple[str, bool], ...] = ()  # the paper's statements, and whether ours bear out
    variant: str = ""  # the heading of the rows' `also` column
    unstated: tuple[str, ...] = ()  # inputs that the paper does not give, with our value
    fitted: tuple[str, ...] = ()  # inputs chosen to fit the published figures
    exhibits: tuple[Exhibit, ...] = ()

    @property
    def checks(self) -> list[bool]:
        """Whether each row, then each claim, agrees with the paper."""
        close = [bool(abs(row.ours - row.published) <= row.tolerance) for row in self.rows]
        return close + [bool(holds) for _, holds in self.claims]

    @property
    def verdict(self) -> str:
        if all(self.checks):
            return "replicates"
        return "partly replicates" if any(self.checks) else "does not replicate"

    def table(self) -> pd.DataFrame:
        """The rows, with each difference and whether it is within tolerance."""
        return pd.DataFrame(
            {
                "quantity": row.quantity,
                "published": row.published,
                "ours": row.ours,
                "difference": row.ours - row.published,
                "agrees": "yes" if agrees else "no",
                **({self.variant: row.also} if self.variant else {}),
            }
            for row, agrees in zip(self.rows, self.checks, strict=False)
        )
