"""`python -m firmlab`."""

import sys

from firmlab.cli import main

if __name__ == "__main__":
    sys.exit(main())
