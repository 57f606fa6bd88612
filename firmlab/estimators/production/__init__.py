"""Estimators of production functions."""
