import dataclasses
from typing import Literal

import numpy as np
import pytest

from firmlab import OptionError
from firmlab.options import Options, option


class Example(Options):
    share: float = option(0.5, "", above=0, below=1)
    draws: int = option(1, "", at_least=0)
    method: Literal["two-step", "ml"] = option("ml", "")
    labor: tuple[str, ...] = option(("labor",), "")
    proxy: str | None = option("investment", "")
    start: dict[str, float] = option({}, "")
    levels: bool = option(False, "")


def test_text_from_flags_equals_python_values():
    typed = Example(
        share="0.25", draws="3", labor="a, b", proxy="", start="x=1,y=-2", levels="true"
    )
    assert typed == Example(
        share=np.float64(0.25),
        draws=3.0,
        labor=["a", "b"],
        proxy=None,
        start={"x": 1, "y": -2},
        levels=True,
    )
    assert typed.labor == ("a", "b")
    assert Example(draws=str(2**70 + 1)).draws == 2**70 + 1


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"share": 1}, "share must be above 0 and below 1, not 1"),
        ({"share": "nan"}, "share must be a finite number"),
        ({"share": True}, "share must be a finite number"),
        ({"draws": 1.5}, "draws must be a whole number"),
        ({"method": "twostep"}, "Did you mean 'two-step'"),
        ({"labor": [1]}, "labor must be text"),
        ({"start": "x"}, "NAME=VALUE"),
        ({"levels": "maybe"}, "true or false"),
        ({"shares": 0.1}, "Did you mean 'share'"),
    ],
)
def test_mistakes_are_named(fields, message):
    with pytest.raises(OptionError, match=message):
        Example(**fields)
    with pytest.raises(OptionError, match=message):
        Example().replace(**fields)


def test_fields_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        Example().share = 0.1
