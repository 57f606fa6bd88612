"""Productivity as a latent state, and what follows from it: its process and firms' rules."""
