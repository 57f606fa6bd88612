"""One reader for users' files."""

from pathlib import Path

import pandas as pd

from firmlab.errors import DataError


def read_table(path: str | Path) -> pd.DataFrame:
    """Read a CSV or Parquet file."""
    path = Path(path)
    try:
        return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    except (OSError, ValueError) as problem:
        raise DataError(f"Cannot read {path}: {problem}") from problem
