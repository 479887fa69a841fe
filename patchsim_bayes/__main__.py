"""`python -m patchsim_bayes COMMAND`."""

import sys

from patchsim_bayes.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
