"""`python -m fcn_fem`, the same as `fcn-fem`."""

import sys

from fcn_fem.cli import main

sys.exit(main())
