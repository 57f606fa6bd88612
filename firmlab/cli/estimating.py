"""`firmlab estimate`."""

import json as json_module
from collections.abc import Callable
from pathlib import Path
from typing import Any

from firmlab.catalog import ESTIMATORS, built_in
from firmlab.cli.flags import with_flags


def command(estimator: str | None) -> Callable[..., None]:
    """The command, with the named estimator's fields as flags."""
    classes = [built_in(estimator, ESTIMATORS, "estimator")] if estimator else []
    return with_flags(estimate, {"Estimator": classes})


def estimate(estimator: str, file: Path, /, *, json: bool = False, **fields: Any) -> None:
    """Fit an estimator to a data file."""
    from firmlab.data import read_table

    fit = built_in(estimator, ESTIMATORS, "estimator")(**fields).fit(read_table(file))
    print(json_module.dumps(fit.to_dict(), indent=2) if json else fit.summary())
