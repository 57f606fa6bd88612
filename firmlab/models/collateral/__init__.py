"""The collateral-constrained firm of Aguirre, Tapia and Villacorta (2021)."""
