"""`python -m lajax`, the same as the `lajax` command."""

import sys

from lajax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
