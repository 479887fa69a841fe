"""The data of the charts that the page draws: each series' fit, each patch's Rt, and priors against posteriors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.plots.parameters import representative
from patchsim_bayes.outputs.plots.selection import ResultPages
from patchsim_bayes.outputs.report.bands import Bands, SeriesKey
from patchsim_bayes.outputs.report.charts.packing import Block
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.storage.stored_fit import StoredFit

Gallery = dict[str, Any]
_MOST_POINTS, _FEWEST_CHARTS, _PRIOR_CHARTS = 200_000, 24, 32  # in one gallery


def _room(bands: Bands) -> int:
    return max(_MOST_POINTS * len(bands.rows) // max(len(bands.times), 1), _FEWEST_CHARTS)


def _cut(shown: int, count: int, rest: str) -> str:
    return f"The report holds {shown:,} of {count:,}{rest}." if shown < count else ""


def _packed(block: Block, bands: Bands, series: Sequence[SeriesKey], exact: bool = False) -> dict[str, Any]:
    """Series i has the rows from `starts[i]` to `starts[i + 1]`."""
    rows_by_series = [bands.rows_of(key) for key in series]
    rows = np.concatenate(rows_by_series)
    add = block.add if exact else block.add_estimates
    return {
        "starts": block.add(np.cumsum([0, *map(len, rows_by_series)])),
        "times": block.add(bands.times[rows]),
        "columns": [add(column) for column in bands.values[rows].T],
    }


def fit_gallery(estimates: Estimates, block: Block) -> Gallery:
    """Series that fit badly come first."""
    names = {key: series_name(key) for key in estimates.forecast.rows}
    bad = {key for key, name in names.items() if name in estimates.misfits}
    kept = set(sorted(estimates.by_size, key=lambda key: key not in bad)[: _room(estimates.forecast)])
    series = sorted((key for key in names if key in kept), key=lambda key: key not in bad)
    streams = list(estimates.streams)
    return {
        "captions": [names[key] for key in series],
        "patches": [key[1] for key in series],
        "flagged": len(bad & kept),
        "axes": [_axis(estimates, stream) for stream in estimates.streams.values()],
        "axisOf": [streams.index(key[0]) for key in series],
        "bands": _packed(block, estimates.forecast, series),
        "observed": _packed(block, estimates.observed, series, exact=True),
        "nowcast": estimates.nowcast and _packed(block, estimates.nowcast, series),
        "interval": "prediction",
        "note": _cut(len(series), len(names), ": those that fit badly, and the largest. forecast.csv has all"),
    }


def _axis(estimates: Estimates, stream: Stream) -> dict[str, Any]:
    """With the name under which it reports a patch, if that is a region's or the total's."""
    level = stream.level
    regions = None if level.region_of is None else [level.regions[region] for region in level.region_of]
    total = LONE_PATCH if set(level.labels(LONE_PATCH)["patch"]) == {LONE_PATCH} else None
    return {"dated": estimates.is_dated(stream), "end": estimates.end_of(stream), "regions": regions, "total": total}


def reproduction_gallery(estimates: Estimates, block: Block) -> Gallery | None:
    """The total comes first."""
    if estimates.rt is None or estimates.infections is None:
        return None
    *patches, total = estimates.rt.rows
    sizes = estimates.infections.sums(2)
    kept = set(sorted(patches, key=lambda key: -sizes[key])[: _room(estimates.rt) - 1])
    series = [total, *(key for key in patches if key in kept)]
    return {
        "captions": ["all patches" if key == ("all",) else key[0] for key in series],
        "flagged": 0,
        "axes": [{"dated": estimates.epidemic_is_dated, "end": estimates.end_of_data}],
        "axisOf": [0] * len(series),
        "bands": _packed(block, estimates.rt, series),
        "threshold": 1,
        "interval": "credible",
        "note": _cut(len(series), len(patches) + 1, ", with the most infections. epidemic.csv has all"),
    }


def prior_gallery(stored: StoredFit, pages: ResultPages, block: Block) -> Gallery:
    """Each histogram is an outline, with two points for each bin."""
    labels = representative(stored.system.layout, _PRIOR_CHARTS)
    quantiles = stored.summary.loc[labels, ["q2.5", "q50", "q97.5"]].to_numpy()
    histograms = [
        {
            "log": panel.x.kind == "log",
            "outlines": [(block.add(mark.x), block.add_estimates(mark.top)) for mark in panel.marks],
            "posterior": block.add(posterior),
        }
        for posterior, panel in zip(quantiles, pages.priors(labels).panels, strict=True)
    ]
    note = _cut(len(labels), stored.system.layout.size, "")
    return {"captions": labels, "flagged": 0, "histograms": histograms, "note": note}
