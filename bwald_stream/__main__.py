"""Run the command as ``python -m bwald_stream``."""

import sys

from ._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
