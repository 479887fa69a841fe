"""The checks of a file's samples. A sample is the rows that share an `output_type_id`."""

from collections.abc import Iterator
from functools import cached_property

import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.outputs.tables.validation.rows import Block, first_of
from patchsim_bayes.outputs.tables.validation.tasks import Round
from patchsim_bayes.outputs.tables.validation.verdicts import SKIPPED, WARNING, Verdict, verdict

SAMPLE_CHECKS = ("spl_mt_unique", "spl_compound_taskid_set", "spl_compound_tid", "spl_non_compound_tid", "spl_n")
_ID = "output_type_id"


class _Samples:
    """Those of one model task."""

    def __init__(self, block: Block, keys: list[str]) -> None:
        self.rows = block.rows
        self.keys = keys
        self.rules = block.rules
        self.allowed = [key for key in keys if self.rules.compound is None or key in self.rules.compound]

    @cached_property
    def is_compound(self) -> pd.DataFrame:
        """(sample, task id): whether it has one value. Having one in the whole file counts only where it is allowed."""
        could_be = (self.rows[self.keys].nunique() > 1) | pd.Index(self.keys).isin(self.allowed)
        return (self.rows.groupby(_ID, sort=False)[self.keys].nunique() == 1) & could_be

    @cached_property
    def compound(self) -> list[str]:
        """The compound task ids of most samples."""
        commonest = self.is_compound.value_counts().index[0]
        return [key for key, has_one_value in zip(self.keys, commonest, strict=True) if has_one_value]

    def wrong_set(self) -> str:
        odd = self.is_compound[(self.is_compound != self.is_compound.iloc[0]).any(axis=1)]
        if len(odd):
            return f"samples {quoted(self.is_compound.index[0])} and {quoted(odd.index[0])} span different task ids"
        finer = [key for key in self.compound if key not in self.allowed]
        return f"each sample has one {listed(finer)}, and must span all that the file has" if finer else ""

    def coarser(self) -> str:
        joint = [key for key in self.allowed if key not in self.compound and self.rules.compound is not None]
        return f"samples are joint across {listed(joint)}, which the hub allows but does not ask for" if joint else ""

    def several_values(self) -> str:
        odd = self.is_compound.index[~self.is_compound[self.compound].all(axis=1)]
        return f"sample {quoted(odd[0])} has more than one value of {listed(self.compound)}" if len(odd) else ""

    def different_spans(self) -> str:
        others = [key for key in self.keys if key not in self.compound]
        if not others:
            return ""
        spans = self.rows.groupby(others).ngroup().groupby(self.rows[_ID], sort=False).agg(frozenset)
        odd = spans.index[spans != spans.value_counts().index[0]]
        return f"sample {quoted(odd[0])} differs from most in its values of {listed(others)}" if len(odd) else ""

    def wrong_number(self) -> str:
        assert self.rules.samples is not None
        counts = self.rows.groupby([*self.compound, "output_type"])[_ID].nunique()
        fewest, most = self.rules.samples
        low, high = counts.min(), counts.max()
        if low < high:
            return f"tasks have from {low} to {high} samples, and all must have the same number"
        return "" if fewest <= low <= most else f"each task has {low} samples, and the hub wants {fewest:g} to {most:g}"


def sample_verdicts(blocks: list[Block], hub_round: Round) -> Iterator[Verdict]:
    by_task = [_Samples(block, hub_round.independent) for block in blocks if block.rules.samples and len(block.rows)]
    if not by_task:
        yield from (Verdict(check, SKIPPED, "there are no samples") for check in SAMPLE_CHECKS)
        return
    ids = pd.concat([samples.rows[_ID].drop_duplicates() for samples in by_task])
    shared = ids[ids.duplicated()]
    yield verdict("spl_mt_unique", f"sample {quoted(shared.iloc[0])} is in several model tasks" if len(shared) else "")
    if fault := first_of(samples.wrong_set() for samples in by_task):
        yield verdict("spl_compound_taskid_set", fault)
    else:
        yield verdict("spl_compound_taskid_set", first_of(samples.coarser() for samples in by_task), WARNING)
    yield verdict("spl_compound_tid", first_of(samples.several_values() for samples in by_task))
    yield verdict("spl_non_compound_tid", first_of(samples.different_spans() for samples in by_task))
    yield verdict("spl_n", first_of(samples.wrong_number() for samples in by_task))
