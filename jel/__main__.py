"""`python -m jel`."""

import sys

from jel.cli import main

if __name__ == "__main__":
    sys.exit(main())
