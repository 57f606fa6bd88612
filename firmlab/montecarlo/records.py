"""The one long table in which a run keeps everything that its replications produced."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

# What a row's `kind` can be. Each finished replication of a scenario has exactly one DONE row.
ESTIMATE, FAILURE, WARNING = "estimate", "failure", "warning"
DIAGNOSTIC, SECONDS, DONE = "diagnostic", "seconds", "done"
SIMULATION = ""  # the `estimator` of rows that the simulation made

_LABEL = pa.dictionary(pa.int32(), pa.string())
SCHEMA = pa.schema(
    [("scenario", _LABEL), ("replication", pa.int32())]
    + [(name, _LABEL) for name in ("estimator", "kind", "name")]
    + [(name, pa.float64()) for name in ("value", "std_error", "lower", "upper")]
)

Row = tuple[str, int, str, str, str, float, float, float, float]


class Task(NamedTuple):
    """One replication of one scenario."""

    scenario: str
    replication: int

    def row(self, estimator: str, kind: str, name: str = "", value: float = math.nan) -> Row:
        """A row that is not an estimate."""
        text = name.encode(errors="backslashreplace").decode()
        return (*self, estimator, kind, text, value, math.nan, math.nan, math.nan)


def to_table(rows: Sequence[Row]) -> pa.Table:
    if not rows:
        return SCHEMA.empty_table()
    columns = zip(zip(*rows, strict=True), SCHEMA.types, strict=True)
    return pa.table([pa.array(cells, kind) for cells, kind in columns], schema=SCHEMA)
