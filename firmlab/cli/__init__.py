"""The command line: parsing and printing only. Commands import the heavy parts when they run."""

from firmlab.cli.app import main

__all__ = ["main"]
