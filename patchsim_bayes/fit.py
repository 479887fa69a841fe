"""`python -m patchsim_bayes.fit CONFIG`."""

import sys

from patchsim_bayes.cli.main import run

if __name__ == "__main__":
    run(["fit", *sys.argv[1:]])
