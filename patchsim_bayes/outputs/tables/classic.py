"""The files that classic PatchSim writes."""

import io
from collections.abc import Sequence

import numpy as np

from patchsim_bayes.inputs.classic import ClassicOutput
from patchsim_bayes.model.expressions.graph import Floats


def classic_files(output: ClassicOutput, patches: Sequence[str], exposures: Floats, state: Floats) -> dict[str, bytes]:
    """`exposures` is (day, patch) and `state` is (compartment, patch)."""
    curves = exposures.T * output.scaling
    rows = (curves.round().astype(np.int64) if output.whole else curves).tolist()
    lines = "".join(" ".join([patch, *map(repr, row)]) + "\n" for patch, row in zip(patches, rows, strict=True))
    files = {output.file: lines.encode()}
    if output.state_file:
        buffer = io.BytesIO()
        np.save(buffer, np.vstack([state, np.zeros(len(patches))]))  # the last row is the new day's exposures
        files[output.state_file] = buffer.getvalue()
    return files
