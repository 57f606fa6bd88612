"""Which code a study's numbers depend on."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import cloudpickle

import firmlab
from firmlab.montecarlo.scenario import Scenario


@dataclass(frozen=True)
class Provenance:
    versions: dict[str, str]
    digests: dict[str, str]
    sources: dict[str, tuple[str, bytes]]

    @classmethod
    def of(cls, scenarios: Iterable[Scenario]) -> Self:
        return cls({"firmlab": firmlab.__version__}, {}, {})


def state_digest(value: Any) -> str:
    return hashlib.sha256(cloudpickle.dumps(value)).hexdigest()
