"""Reading users' files, and checking panels."""

from firmlab.data.reader import read_table

__all__ = ["read_table"]
