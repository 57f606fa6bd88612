"""The firm whose R&D buys a chance of a jump in profits (Warusawitharana 2008)."""
