"""Estimators that solve a model inside their objective."""
