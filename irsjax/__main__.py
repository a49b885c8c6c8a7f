"""`python -m irsjax`, which is the `irsjax` command."""

import sys

from irsjax.commands.main import main

if __name__ == "__main__":
    sys.exit(main())
