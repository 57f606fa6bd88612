"""R&D as sequential search (Bental and Peled 2003)."""
