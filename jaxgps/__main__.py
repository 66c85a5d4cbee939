"""`python -m jaxgps`."""

import sys

from jaxgps._cli.main import main

sys.exit(main())
