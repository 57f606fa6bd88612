"""`firmlab simulate`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from firmlab.catalog import MODELS, built_in
from firmlab.cli.flags import with_flags


def command(model: str | None) -> Callable[..., None]:
    """The command, with the named model's fields as flags."""
    classes = [built_in(model, MODELS, "model")] if model else []
    return with_flags(simulate, {"Model": classes})


def simulate(
    model: str,
    /,
    *,
    out: Path,
    firms: int = 1000,
    periods: int = 10,
    seed: int = 0,
    **fields: Any,
) -> None:
    """Solve a model and save a simulated panel.

    Parameters
    ----------
    model
        A name from `firmlab list`. `firmlab simulate MODEL --help` shows its own flags.
    out
        The file to write: .csv, .tsv (either may end in .gz), .parquet, .dta or .xlsx.
    firms
        Number of firms.
    periods
        Number of years.
    seed
        The same seed gives the same panel.
    """
    from firmlab.data.writer import check_destination, write_table

    check_destination(out)
    solution = built_in(model, MODELS, "model")(**fields).solve()
    panel = solution.simulate(firms, periods, seed)
    write_table(panel, out)
    for name, value in {**solution.diagnostics, **panel.attrs.get("diagnostics", {})}.items():
        print(f"{name}: {value:.4g}" if isinstance(value, float) else f"{name}: {value}")
    print(f"Wrote {len(panel):,} rows to {out}", file=sys.stderr)
