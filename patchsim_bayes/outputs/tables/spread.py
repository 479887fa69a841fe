"""The table of spread.csv."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.epidemic.spread import SPREAD_LEVELS, Spread


def spread_table(patches: Sequence[str], spread: Spread) -> pd.DataFrame:
    """Only `infections_from` has a source, and each patch's largest comes first."""
    ids = pd.array(patches, dtype=str)
    positions = np.arange(len(patches))
    counts = {"arrival": len(positions), "imported_share": len(positions), "infections_from": len(spread.targets)}
    columns = {
        "quantity": np.repeat(list(counts), list(counts.values())),
        "patch": ids.take(np.concatenate([positions, positions, spread.targets])),
        "source": pd.Series(ids.take(spread.sources), index=2 * len(positions) + np.arange(len(spread.sources))),
    }
    values = np.hstack([spread.arrival, spread.imported_share, spread.infections])
    columns |= {f"q{100 * level:g}": quantiles for level, quantiles in zip(SPREAD_LEVELS, values, strict=True)}
    return pd.DataFrame(columns, index=pd.RangeIndex(values.shape[1]))
