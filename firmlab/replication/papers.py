"""The papers whose results need no confidential data."""

from dataclasses import dataclass

from firmlab.catalog import load
from firmlab.errors import OptionError, suggest
from firmlab.replication.comparison import Comparison


@dataclass(frozen=True)
class Paper:
    citation: str
    module: str

    def comparisons(self) -> list[Comparison]:
        """Recompute each of the paper's results."""
        return list(load(f"firmlab.replication.{self.module}:replicate")())


PAPERS = {
    "aguirre": Paper("Aguirre, Tapia and Villacorta (2021)", "aguirre"),
    "warusawitharana": Paper("Warusawitharana (2008)", "warusawitharana"),
    "bental-peled": Paper("Bental and Peled (2003)", "bental_peled"),
    "cerulli": Paper("Cerulli (2008)", "cerulli"),
}


def find(name: str) -> Paper:
    """The paper with this short name."""
    if name.lower().startswith("tiwari"):
        raise OptionError(
            "Every result of Tiwari et al. (2014) needs confidential data. "
            "`firmlab run financing-bias` tests their estimator on simulated firms."
        )
    if name.lower() not in PAPERS:
        raise OptionError(f"There is no paper named '{name}'. {suggest(name, PAPERS)}")
    return PAPERS[name.lower()]
