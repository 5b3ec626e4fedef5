"""`python -m halfwidth` is the `halfwidth` command."""

import sys

from halfwidth._cli import main

if __name__ == "__main__":
    sys.exit(main())
