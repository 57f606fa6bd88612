"""Simulated method of moments, for any model."""
