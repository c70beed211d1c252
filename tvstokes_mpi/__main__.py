"""`python -m tvstokes_mpi`."""

import sys

from tvstokes_mpi.cli.main import main

sys.exit(main())
