"""Firms that choose R&D, and an agency that hands out grants."""
