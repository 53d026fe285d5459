"""``python -m pnp_estimator`` is the `pnp-estimator` command."""

import sys

from pnp_estimator.cli.main import main

sys.exit(main())
