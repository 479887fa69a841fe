"""A case as plain arrays, so that a peer pays nothing for our readers."""

import numpy as np
import pandas as pd
import yaml

import patchsim_bayes as pb


def problem_of(config):
    """`steps` is the number in a reporting period."""
    keys, observed = yaml.safe_load(config.read_text()), pb.load(config).data()
    patches = pd.read_csv(config.parent / keys["PatchFile"]).set_index("patch")["population"]
    counts = observed.pivot(index="date", columns="patch", values="value")[patches.index]
    weights = np.ones((1, 1))
    if "NetworkFile" in keys:
        edges = pd.read_csv(config.parent / keys["NetworkFile"]).pivot(
            index="target", columns="source", values="weight"
        )
        weights = edges.reindex(index=patches.index, columns=patches.index).fillna(0).to_numpy()
    period = (counts.index[1] - counts.index[0]).days
    return {
        "family": "flu" if "travel" in keys["Priors"] else "regions",
        "patches": np.array(patches.index, dtype=str),
        "population": patches.to_numpy(float),
        "weights": weights,
        "counts": counts.to_numpy(float),
        "period": period,
        "steps": period,
    }


def synthetic(folder, template, patches, days):
    """The regional model at another size: each patch has 8 random neighbours, and the counts are synthetic."""
    generator, keys = np.random.default_rng(0), yaml.safe_load(template.read_text())
    folder.mkdir()
    ids = np.array([f"p{index}" for index in range(patches)])
    pd.DataFrame({"patch": ids, "population": 300_000}).to_csv(folder / "patches.csv", index=False)
    if patches > 1:
        offsets = [[0, *generator.choice(np.arange(1, patches), 8, replace=False)] for _ in ids]
        sources = (np.arange(patches)[:, None] + offsets).ravel() % patches
        edges = {"source": ids[sources], "target": ids.repeat(9), "weight": np.tile([0.92] + [0.01] * 8, patches)}
        pd.DataFrame(edges).to_csv(folder / "network.csv", index=False)
    else:
        del keys["NetworkFile"]
    dates = pd.date_range("2024-01-01", periods=days)
    table = pd.MultiIndex.from_product([dates, ids], names=["date", "patch"]).to_frame(index=False)
    wave = 1 + 2000 * np.exp(-(((np.arange(days) - 70) / 20) ** 2))
    table["cases"] = generator.negative_binomial(10, 10 / (10 + wave.repeat(patches)))
    table.to_csv(folder / "cases.csv", index=False)
    (folder / "config.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))
    return folder / "config.yaml"
