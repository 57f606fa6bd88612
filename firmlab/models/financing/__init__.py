"""Financing constraints and innovation (Tiwari, Mohnen, Palm and Schim van der Loeff 2014)."""
