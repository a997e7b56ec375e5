"""The entry point of `python -m nsctrl`, which runs the command line."""

import sys

from .cli.main import main

sys.exit(main())
