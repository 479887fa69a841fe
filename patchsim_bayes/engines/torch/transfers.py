"""Rows of events between strata, on tensors. Rows that share no stratum are done together."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from patchsim_bayes.engines.torch.distributions import Sites
from patchsim_bayes.engines.torch.tensors import Tensors
from patchsim_bayes.model.equations.jumps import SLACK
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Integers
from patchsim_bayes.model.spec.events import Transfer


def transferred(
    system: System, transfer: Transfer, rows: range, counts: Tensor, factors: Tensor, sites: Sites
) -> tuple[Tensor, Tensor]:
    """The state after these rows, and how many of them fell short. `counts` is (..., variable, stratum)."""
    tensors, names = Tensors(counts.device), system.model.compartments
    members = np.array([*map(names.index, transfer.members)], dtype=np.intp)
    destinations = np.array([*map(names.index, transfer.destinations)], dtype=np.intp)
    flat = counts.flatten(-2)
    shortfalls = counts.new_zeros(counts.shape[:-2])
    for wave in _waves(transfer, rows):
        origins, ends = transfer.origins[wave], transfer.ends[wave]
        sources = tensors.indices(np.add.outer(system.size * members, origins))
        sizes = tensors.array(transfer.sizes[wave]) * factors[..., origins]
        is_share = tensors.array(transfer.proportional[wave]) > 0
        if not len(members):
            moved = (_rounded(sizes, sites) if system.random else sizes).unsqueeze(-2)
        elif system.random:
            moved, short = _at_random(flat[..., sources], sizes, is_share, transfer.binomial, sites)
        else:
            moved, short = _in_proportion(flat[..., sources], sizes, is_share)
        moved = torch.where(sizes.unsqueeze(-2) >= 0, moved, torch.nan)
        if len(members):
            flat = flat.index_add(-1, sources.flatten(), -moved.flatten(-2))
            shortfalls = shortfalls + short.sum(-1)
        if len(destinations):
            targets = tensors.indices(np.add.outer(system.size * destinations, ends[ends >= 0]).ravel())
            arriving = moved[..., tensors.indices(np.flatnonzero(ends >= 0))]
            flat = flat.index_add(-1, targets, arriving.flatten(-2))
    return flat.reshape(counts.shape), shortfalls


def _waves(transfer: Transfer, rows: range) -> Iterator[Integers]:
    """Each row comes in the first wave after all the earlier rows that touch one of its strata."""
    latest_wave: dict[int, int] = {}  # by stratum
    wave_of = []
    for row in rows:
        strata = {int(transfer.origins[row]), int(transfer.ends[row])} - {-1}
        wave = 1 + max(latest_wave.get(stratum, -1) for stratum in strata)
        wave_of.append(wave)
        latest_wave |= dict.fromkeys(strata, wave)
    for wave in range(max(wave_of, default=-1) + 1):
        yield rows.start + np.flatnonzero(np.equal(wave_of, wave))


def _in_proportion(people: Tensor, sizes: Tensor, is_share: Tensor) -> tuple[Tensor, Tensor]:
    limit = torch.where(is_share, 1, people.sum(-2))
    share = torch.where(sizes < limit, sizes / torch.where(sizes < limit, limit, 1), (sizes != 0).to(sizes))
    return share.unsqueeze(-2) * people, sizes > limit.clamp(min=0) + SLACK


def _rounded(amounts: Tensor, sites: Sites) -> Tensor:
    return (amounts + sites.draw("uniform", "rounding", size=amounts.shape[-1])).floor()


def _at_random(people: Tensor, sizes: Tensor, is_share: Tensor, binomial: bool, sites: Sites) -> tuple[Tensor, Tensor]:
    held, size = people.sum(-2), sizes.shape[-1]
    wanted = _rounded(torch.where(is_share, sizes * held, sizes), sites)
    if binomial:
        drawn = sites.draw("binomial", "proportion", held, -torch.log1p(-sizes.clamp(max=1)), size=size)
        wanted = torch.where(is_share & (sizes <= 1), drawn, wanted)
    short = wanted > held
    wanted = torch.minimum(wanted, held)
    moved = []
    for here in people.unbind(-2):
        moved.append(sites.draw("hypergeometric", "chosen", here, held - here, wanted, size=size))
        held, wanted = held - here, wanted - moved[-1]
    return torch.stack(moved, -2), short
