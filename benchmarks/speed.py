"""Us against NumPyro and Pyro, side by side, on Linux. Prints the figures, and writes them and a chart to the output.

CASES is a folder with the cases regions-10, regions-50, regions-400 and flu-regions.
"""

import argparse
import json
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).with_name("peers")))

import fits
import gradients
from problems import synthetic

FITS = ("regions-10", "flu-regions", "regions-50")
LIBRARIES = ("numba", "nutpie", "jax", "numpyro", "diffrax", "torch", "pyro-ppl", "torchdiffeq")
NAMES = {"ours": "patchsim-bayes", "expert": "NumPyro, by an expert", "scan": "NumPyro, RK4 scan"}
NAMES |= {"plain": "NumPyro + diffrax", "diffrax": "NumPyro + diffrax", "pyro": "Pyro + torchdiffeq"}
COLOURS = {"ours": "#1f6fb2", "expert": "#d9711a", "scan": "#d9711a"}


def whole_fit(case, folder):
    """Our warm runs come before and after the expert's, and the middle one counts."""
    folder.mkdir()
    cold, warm = fits.ours(case, folder), [fits.ours(case, folder)]
    found = {"cold": cold, "first_draw": fits.peer("expert", case, folder, cold["steps"], None, True)["seconds"]}
    found["expert"] = fits.peer("expert", case, folder, cold["steps"], None)
    warm += [fits.ours(case, folder) for _ in range(2)]
    found["ours"] = sorted(warm, key=lambda each: each["seconds"])[1]
    return found


def two_cores(case, folder):
    """How many times faster sampling is on two cores than on one. The best of each is least disturbed."""
    seconds = [[fits.ours(case, folder, cores)["timings"]["sample"] for cores in (1, 2)] for _ in range(3)]
    one, two = map(min, zip(*seconds, strict=True))
    return {"ratio": one / two, "seconds": seconds}


def chart(found):
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    rates = {
        case: {key: own[key]["ess_a_second"] for key in NAMES if own.get(key, {}).get("seconds")}
        for case, own in found["fits"].items()
    }
    failed = {(case, key) for case, own in rates.items() for key in own if not found["fits"][case][key]["counts"]}
    times = {
        size: {key: 1e3 * own[key] for key in ("ours", "scan", "diffrax", "pyro")}
        for size, own in found["gradients"].items()
    }
    titles = ("Worst bulk ESS a second, whole process (more is better)", "Milliseconds a gradient (less is better)")
    for axes, groups, title in zip(figure.subplots(1, 2), (rates, times), titles, strict=True):
        bars = [(row, key, value) for row, own in groups.items() for key, value in own.items()]
        places = [index + 0.6 * list(groups).index(row) for index, (row, _, _) in enumerate(bars)]
        drawn = axes.barh(places, [each[2] for each in bars], color=[COLOURS.get(each[1], "#8a8a8a") for each in bars])
        axes.bar_label(drawn, fmt=lambda value: f"{value:,.0f}" if value >= 100 else f"{value:.3g}", padding=3)
        axes.set_yticks(
            places, [f"{row}: {NAMES[key]}" + "\n(failed its checks)" * ((row, key) in failed) for row, key, _ in bars]
        )
        axes.set(xscale="log" if groups is times else "linear", title=title)
        axes.margins(x=0.12)
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, metavar="CASES")
    parser.add_argument("--output", type=Path, default=Path("output/speed"))
    parser.add_argument(
        "--plain-limit", type=float, default=1800, help="seconds for NumPyro with diffrax, on each case"
    )
    parser.add_argument("--only", choices=FITS, help="print this case's whole fit beside the expert's, and stop")
    options = parser.parse_args()
    if options.only:
        with tempfile.TemporaryDirectory() as scratch:
            print(json.dumps(whole_fit(options.cases / options.only, Path(scratch) / options.only), indent=2))
        return
    options.output.mkdir(parents=True, exist_ok=True)
    found = {
        "versions": {each: metadata.version(each) for each in LIBRARIES},
        "gradients": {},
        "fits": {},
        "growth": {},
    }

    def keep(part, key, figures):
        found[part][key] = figures
        print(part, key, figures, flush=True)
        (options.output / "speed.json").write_text(json.dumps(found, indent=2))

    with tempfile.TemporaryDirectory() as scratch:
        folder, limit = Path(scratch), options.plain_limit
        regions = {size: options.cases / f"regions-{size}" / "config.yaml" for size in (50, 400)}
        for size, config in ({1: synthetic(folder / "one", regions[50], 1, 120)} | regions).items():
            keep("gradients", f"{size} patch{'es' * (size > 1)}", gradients.against_peers(config))
        for key, figures in gradients.growth(folder, regions[50]).items():
            keep("growth", key, figures)
        for case in FITS:
            keep("fits", case, whole_fit(options.cases / case, folder / case))
        keep("growth", "two cores", two_cores(options.cases / FITS[0], folder / FITS[0]))
        for case, own in found["fits"].items():
            keep("fits", case, own | {"plain": fits.peer("plain", options.cases / case, folder / case, 1, limit)})
            if not found["fits"][case]["plain"]["seconds"]:
                break  # the later cases are no easier
    chart(found).savefig(options.output / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
