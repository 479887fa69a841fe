"""`python -m patchsim_bayes COMMAND`."""

from patchsim_bayes.cli.main import run

if __name__ == "__main__":
    run()
