"""``python -m astro_sutr`` is ``astro-sutr``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
