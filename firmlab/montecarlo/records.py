"""The one long table in which a run keeps everything that its replications produced."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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


def task_numbers(table: pa.Table, scenarios: Sequence[str]) -> np.ndarray:
    """Each row's task as a number from 0, counting scenarios within replications."""
    place = pc.index_in(table["scenario"].cast(pa.string()), pa.array(scenarios)).to_numpy()
    return np.asarray(
        (table["replication"].to_numpy().astype(np.int64) - 1) * len(scenarios) + place
    )


def finished(table: pa.Table, scenarios: Sequence[str]) -> np.ndarray:
    """The numbers of the tasks that a table holds."""
    return task_numbers(table.filter(pc.equal(table["kind"], DONE)), scenarios)


def without_repeats(tables: Sequence[pa.Table], scenarios: Sequence[str]) -> list[pa.Table]:
    """Each task once, even if a part came back from a backup after it was recomputed."""
    numbers = [finished(table, scenarios) for table in tables]
    seen = np.zeros(1 + max((int(each.max(initial=0)) for each in numbers), default=0), dtype=bool)
    kept = []
    for table, held in zip(tables, numbers, strict=True):
        repeats = seen[held].any()
        kept.append(table.filter(~seen[task_numbers(table, scenarios)]) if repeats else table)
        seen[held] = True
    return kept
