"""Remakes the pictures in docs/images/, by fitting the tutorial's configs and those of the gallery, and those
in the notebooks, by running them.

usage: python docs/pictures.py [NAME ...]
A name is `tutorial`, or that of a gallery's config or a notebook without its suffix. The default is all of them.
"""

import io
import re
import sys
from contextlib import chdir
from functools import partial
from pathlib import Path

import nbformat
import yaml
from matplotlib.dates import DateFormatter, MonthLocator
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

import patchsim_bayes as pb

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
MOST_BYTES = 100_000
REGIONS = ["Stuttgart", "Oberbayern", "Niederbayern"]


def save(name, figure):
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    picture.save(path := DOCS / "images" / f"{name}.png", optimize=True)
    if path.stat().st_size >= MOST_BYTES:
        sys.exit(f"{path} has {path.stat().st_size:,} bytes. Show fewer panels.")


def tutorial_config(name):
    """The block that the reader saves under this name, so that the pictures are of what the page says."""
    return yaml.safe_load(re.search(rf"```yaml\n# {name}\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)[1])


def weekly_axes(title):
    axes = Figure(figsize=(9, 3.6), layout="constrained").subplots()
    axes.set(ylabel="reported cases a week", title=title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set(major_locator=MonthLocator(), major_formatter=DateFormatter("%b %Y"))
    return axes


def counts_figure(counts):
    axes = weekly_axes("The counts as they were read, with the other regions in grey")
    for patch, rows in counts.groupby("patch"):
        style = {"label": patch, "marker": "."} if patch in REGIONS else {"color": "0.75", "zorder": 1}
        axes.plot(rows["date"], rows["value"], **style)
    axes.legend(frameon=False)
    return axes.figure


def held_figure(result, counts):
    """The forecast of all regions together, with the counts that the fit did not see."""
    bands = result.predict().quantiles().query("patch == 'all'").pivot(index="date", columns="quantile", values="value")
    totals = counts.groupby("date")["value"].sum()[: bands.index[-1]]
    axes = weekly_axes("All 11 regions")
    for low, high in ((0.025, 0.975), (0.25, 0.75)):
        label = f"{high - low:.0%} prediction interval"
        axes.fill_between(bands.index, bands[low], bands[high], color="C0", alpha=0.15 + low, linewidth=0, label=label)
    axes.plot(totals[:"2008-03-09"], "ko", label="fitted")
    axes.plot(totals["2008-03-10":], "D", color="C1", label="held back")
    axes.legend(frameon=False, loc="upper left")
    return axes.figure


def tutorial():
    first = pb.load(tutorial_config("first.yaml"))
    save("tutorial-counts", counts_figure(first.data()))
    save("tutorial-prior", first.prior_predictive().plot(REGIONS))
    if "misfit" not in set((wrong := first.fit()).findings()["kind"]):
        sys.exit("The tutorial says that its first model fits badly, and the fit no longer finds that.")
    save("tutorial-first-fit", wrong.plot_fit(REGIONS))
    result = pb.load(config := tutorial_config("mended.yaml")).fit()
    save("tutorial-mended-fit", result.plot_fit(REGIONS))
    save("tutorial-posteriors", result.plot_priors(["R0", "period", "travel"]))
    save("tutorial-rt", result.plot_epidemic("Rt", ["all", *REGIONS[:2]]))
    save("tutorial-map", result.plot_map("attack_rate"))
    del config["Observations"]["cases"]["until"]
    save("tutorial-forecast", held_figure(result, pb.load(config).data()))


def fitted(study):
    largest = study.data().groupby("patch")["value"].sum().nlargest(3).index
    return study.fit(seed=1).plot_fit(list(largest))


def one_patch(study):
    """For a model with several series in each patch."""
    return study.fit(seed=1).plot_fit([study.data()["patch"].iloc[0]])


def simulated(study):
    """A stochastic fit is slow, and its runs show the difference from an ODE better."""
    runs = study.simulate(replicates=20, seed=1)
    infectious = sum(runs[name] for name in runs.compartments if name.startswith("I"))  # (replicate, time, patch)
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, 3)):
        axes.plot(runs.times, infectious[..., index].T, color="C0", alpha=0.35, linewidth=0.8)
        axes.set(title=runs.patches[index], xlabel="day", ylabel="" if index else "infectious")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


GALLERY = {
    "flu-regions": lambda study: study.fit().plot_fit(),
    "boarding-school": fitted,
    "starter": fitted,
    "vaccination": fitted,
    "commuting-seir": fitted,
    "regional-coupling": fitted,
    "gravity": fitted,
    "travel-ban": lambda study: study.fit(seed=1).predict().plot(study.data()["patch"].unique()[:3]),
    "patchsim-groups": one_patch,
    "two-strains": lambda study: study.fit(seed=1).plot_fit(),
    "sise3-sp": one_patch,
    "sise3-trade": one_patch,
    "binomial-seir": simulated,
    "sise3-gillespie": simulated,
}


def gallery(name):
    save(name, GALLERY[name](pb.load(f"configs/{name}.yaml")))


def notebook(path):
    """Stores what the cells return. Progress bars and logs, which can hold local paths, are left out."""
    content = nbformat.read(path, as_version=4)
    NotebookClient(content, record_timing=False, resources={"metadata": {"path": path.parent}}).execute()
    for cell in content.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.output_type != "stream"]
    nbformat.write(content, path)


def main(names):
    jobs = {"tutorial": tutorial} | {name: partial(gallery, name) for name in GALLERY}
    jobs |= {path.stem: partial(notebook, path) for path in sorted((ROOT / "notebooks").glob("*.ipynb"))}
    if unknown := set(names) - set(jobs):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(jobs)}.")
    with chdir(ROOT):
        for name in names or jobs:
            jobs[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
