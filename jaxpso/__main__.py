"""`python -m jaxpso`."""

import sys

from jaxpso.cli import main

if __name__ == "__main__":
    sys.exit(main())
