"""How firms behave: models that make panels whose truth is known."""

from typing import TYPE_CHECKING

from firmlab.catalog import MODELS, lazy_exports
from firmlab.models.protocol import Model, Solution

if TYPE_CHECKING:
    from firmlab.models.collateral.model import CollateralFirm

__all__ = ["CollateralFirm", "Model", "Solution"]

__getattr__ = lazy_exports(__name__, *MODELS.values())
