"""pypomp's particle-steps a CPU second on London's measles, as JSON. `measles.py` runs it."""

import json
import time

import jax
import pypomp
from pypomp.models import UKMeasles

STEPS = 730 * 7


def rate(work, particles):
    """The best of three, after a run that compiles."""
    seconds = []
    for seed in range(4):
        started = time.process_time()
        work(particles, jax.random.key(seed))
        seconds.append(time.process_time() - started)
    return particles * STEPS / min(seconds[1:])


if __name__ == "__main__":
    values = UKMeasles.AK_mles()["London"].to_dict()
    published = pypomp.PompParameters(values)
    model = UKMeasles.pomp("London", published, clean=True)
    initial = [name for name in values if name.endswith("_0")]
    steps = pypomp.RWSigma(dict.fromkeys(values, 0.002), initial)

    def filtered(particles, key):
        model.pfilter(particles, key=key, theta=published)
        return model.results()

    def iterated(particles, key):
        model.mif(particles, 1, steps, key=key, theta=published)
        return model.results()

    works = {"filter": filtered, "IF2": iterated}
    print(json.dumps({name: max(rate(work, each) for each in (1000, 4000)) for name, work in works.items()}))
