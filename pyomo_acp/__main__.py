"""``python -m pyomo_acp`` is ``pyomo-acp``."""

import sys

from pyomo_acp.tools.cli import main

if __name__ == "__main__":
    sys.exit(main())
