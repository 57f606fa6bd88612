"""Estimators of the sequential-search model (Bental and Peled 2003)."""
