"""The rows that an estimator of formulas uses, and how they depend on each other."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from firmlab.data.columns import column, has_column
from firmlab.data.panel import aligned, firm_codes
from firmlab.errors import DataError, EstimationError, warn
from firmlab.estimators.inference import FEW_CLUSTERS, cluster_cov
from firmlab.numerics.arrays import BoolArray, FloatArray, IntArray
from firmlab.options import Options, option

Losses = Iterable[tuple[str, BoolArray]]  # a reason, and the rows that are lost to it


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows in use, and the kind of standard errors that they get."""

    data: pd.DataFrame
    rows: IntArray  # positions in `data`
    dropped: Mapping[str, int]
    clusters: IntArray | None  # None where rows count as independent
    clustered_by: str
    classical: bool

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def n_clusters(self) -> int:
        return len(self) if self.clusters is None else int(self.clusters.max()) + 1

    def cov(self, influence: FloatArray, classical: FloatArray | None = None) -> FloatArray:
        """`classical` if that kind was chosen, and otherwise the sandwich."""
        if self.classical and classical is not None:
            return classical
        return cluster_cov(influence, self.clusters)

    @property
    def diagnostics(self) -> dict[str, Any]:
        if self.clusters is not None:
            kind = {"standard_errors": f"clustered by {self.clustered_by}"}
            return kind | {"clusters": self.n_clusters, "dropped": dict(self.dropped)}
        words = "classical" if self.classical else "robust, with rows taken as independent"
        return {"standard_errors": words, "dropped": dict(self.dropped)}

    def aligned(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """Row-level results in the order of the user's table, NaN on dropped rows."""
        return aligned(columns, self.rows, self.data)


class Clustered(Options):
    """The options of an estimator that takes a cross-section or a panel."""

    firm: str = option("firm", "Column of firm identifiers. Repeated firms are clustered.")
    cluster: str | None = option(None, "Column to cluster by in place of the firm.")
    covariance: Literal["auto", "robust", "classical"] = option(
        "auto", "Standard errors. Both auto and robust cluster wherever firms repeat."
    )

    # What "auto" means on independent rows. Estimators that assume a distribution also trust it.
    _auto_is_classical: ClassVar[bool] = False

    def _sample(self, data: pd.DataFrame, losses: Losses) -> Sample:
        # A name that the user chose must exist: a typo should not silently change the errors.
        name = self.cluster or self.firm
        if self.cluster is None and name == "firm" and not has_column(data, name):
            rows, dropped = usable_rows(len(data), losses)
            _warn_of_hidden_panel(data, rows)
            clusters = None
        else:
            codes = firm_codes(column(data, name))
            rows, dropped = usable_rows(len(data), [*losses, (f"missing {name}", codes < 0)])
            labels, clusters = np.unique(codes[rows], return_inverse=True)
            clusters = clusters if len(labels) < len(rows) else None
        classical = self.covariance == "classical" or (
            self.covariance == "auto" and self._auto_is_classical and clusters is None
        )
        if clusters is not None and classical:
            warn(
                f"Classical standard errors take rows with the same '{name}' to have independent "
                "errors, and are usually too small."
            )
        sample = Sample(data, rows, dropped, None if classical else clusters, name, classical)
        if sample.clusters is not None and sample.n_clusters == 1:
            raise EstimationError(
                f"Clustered standard errors need at least two clusters, but every row used has "
                f"the same '{name}'."
            )
        if sample.clusters is not None and sample.n_clusters < FEW_CLUSTERS:
            warn(f"With only {sample.n_clusters} clusters, the standard errors are too small.")
        return sample


def usable_rows(total: int, losses: Losses) -> tuple[IntArray, dict[str, int]]:
    """The rows that survive, and a count of the others under the first reason that applies."""
    kept, dropped = np.ones(total, dtype=bool), dict[str, int]()
    for reason, lost in losses:
        if count := int((kept & lost).sum()):
            dropped[reason] = dropped.get(reason, 0) + count
            kept &= ~lost
    if not kept.any():
        reasons = "; ".join(f"{count:,} for {reason}" for reason, count in dropped.items())
        raise DataError(f"No usable rows are left. Dropped: {reasons or 'none'}.")
    return np.flatnonzero(kept), dropped


def _warn_of_hidden_panel(data: pd.DataFrame, rows: IntArray) -> None:
    if has_column(data, "year") and 1 < column(data, "year").iloc[rows].nunique() < len(rows):
        warn(
            "The data span several years but have no column 'firm', so every row is taken to be "
            "a different firm. If firms repeat, name their column in firm (--firm)."
        )
