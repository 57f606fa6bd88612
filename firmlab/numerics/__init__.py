"""Grids, splines, optimisers and polynomial bases: no economics."""
