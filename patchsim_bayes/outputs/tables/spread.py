"""The table of spread.csv."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.epidemic.spread import SPREAD_LEVELS, Spread


def spread_table(patches: Sequence[str], spread: Spread) -> pd.DataFrame:
    """Only `infections_from` has a source, and each patch's largest comes first."""
    ids, every = pd.array(patches, dtype=str), np.arange(len(patches))
    counts = {"arrival": len(every), "imported_share": len(every), "infections_from": len(spread.targets)}
    columns = {
        "quantity": np.repeat(list(counts), list(counts.values())),
        "patch": ids.take(np.concatenate([every, every, spread.targets])),
        "source": pd.Series(ids.take(spread.sources), index=2 * len(every) + np.arange(len(spread.sources))),
    }
    values = np.hstack([spread.arrival, spread.imported_share, spread.infections])
    columns |= {f"q{100 * level:g}": own for level, own in zip(SPREAD_LEVELS, values, strict=True)}
    return pd.DataFrame(columns, index=pd.RangeIndex(values.shape[1]))
