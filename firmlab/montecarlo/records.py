"""The one long table in which a run keeps everything that its replications produced."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# What a row's `kind` can be. Each finished replication of a scenario has exactly one DONE row.
ESTIMATE, FAILURE, WARNING = "estimate", "failure", "warning"
DIAGNOSTIC, SECONDS, DONE = "diagnostic", "seconds", "done"
SIMULATION = ""  # the `estimator` of rows that the simulation made

_RUN = b"firmlab_run"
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


class Part:
    """Some finished tasks, held as Parquet: far less memory than their table would take."""

    def __init__(self, content: bytes) -> None:
        self.content = content

    @classmethod
    def of(cls, table: pa.Table, run: str) -> Self:
        """`run` is the id in the manifest, which ties the part to it."""
        return cls(parquet_bytes(table.replace_schema_metadata({_RUN: run})))

    @property
    def run(self) -> str:
        return str((self._file().schema_arrow.metadata or {}).get(_RUN, b"").decode())

    def rows(self, kind: str, columns: Sequence[str]) -> pa.Table:
        table = self._file().read([*columns, "kind"], use_threads=False)
        return table.select(columns).filter(pc.equal(table["kind"], kind))

    def finished(self, scenarios: Sequence[str]) -> np.ndarray:
        """The tasks that it holds, numbered from 0 by scenario within replication."""
        return _task_numbers(self.rows(DONE, Task._fields), scenarios)

    def without(self, unwanted: np.ndarray, scenarios: Sequence[str]) -> Self:
        """The part less the tasks whose numbers are true in `unwanted`."""
        table = self._file().read(use_threads=False)
        return self.of(table.filter(~unwanted[_task_numbers(table, scenarios)]), self.run)

    def _file(self) -> pq.ParquetFile:
        return pq.ParquetFile(pa.BufferReader(self.content), pre_buffer=False)


def without_repeats(parts: Sequence[Part], scenarios: Sequence[str]) -> list[Part]:
    """Each task once, even if a part came back from a backup after it was recomputed."""
    numbers = [part.finished(scenarios) for part in parts]
    seen = np.zeros(1 + max((int(each.max(initial=0)) for each in numbers), default=0), dtype=bool)
    kept = []
    for part, held in zip(parts, numbers, strict=True):
        kept.append(part.without(seen, scenarios) if seen[held].any() else part)
        seen[held] = True
    return kept


def parquet_bytes(table: pa.Table) -> bytes:
    sink = io.BytesIO()
    labels = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    pq.write_table(table, sink, row_group_size=2**14, use_dictionary=labels)
    return sink.getvalue()


def _task_numbers(table: pa.Table, scenarios: Sequence[str]) -> np.ndarray:
    place = pc.index_in(table["scenario"].cast(pa.string()), pa.array(scenarios)).to_numpy()
    replication = table["replication"].to_numpy().astype(np.int64)
    return np.asarray((replication - 1) * len(scenarios) + place)
