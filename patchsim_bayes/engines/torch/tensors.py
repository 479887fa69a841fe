"""Expressions on tensors: float64, on whatever device the caller's tensors are."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.evaluation import Program, array_function, as_arguments, evaluate
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ONE, Expr, apply
from patchsim_bayes.model.expressions.tiling import Tiling

_DENSE_UP_TO = 500  # strata


class Tensors:
    def __init__(self, device: torch.device) -> None:
        self.device = device

    @classmethod
    def like(cls, tensors: Iterable[Tensor]) -> "Tensors":
        return cls(next((tensor.device for tensor in tensors), torch.get_default_device()))

    def array(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def indices(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.long, device=self.device)

    def function(self, op: str) -> Callable[..., Tensor]:
        path = FUNCTIONS[op].torch
        return partial(_ThroughSciPy.apply, op) if path is None else attrgetter(path)(torch)

    def product(self, matrix: Matrix) -> Callable[..., Tensor]:
        rows, columns = self.indices(matrix.rows), self.indices(matrix.columns)
        fixed_weights = self.array(matrix.weights)
        dense = self.array(matrix.sparse.toarray().T) if matrix.size <= _DENSE_UP_TO else None

        def product(values: Tensor, weights: Tensor | None = None) -> Tensor:
            if values.shape[-1:] != (matrix.size,):
                values = values.expand(*values.shape[:-1], matrix.size)
            if weights is None and dense is not None:
                return values @ dense
            terms = (fixed_weights if weights is None else weights) * values[..., columns]
            return terms.new_zeros(*terms.shape[:-1], matrix.size).index_add(-1, rows, terms)

        return product

    def to_numpy(self, values: Tensor) -> Any:
        return values.detach().cpu().numpy()

    def joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts, -1)

    def tiling(self, tiling: Tiling, given: Mapping[Expr, Tensor]) -> Tensor:
        """(..., row, width)"""
        (value,) = self.evaluate([tiling.value], given)
        return tiling.shaped(value, self.array(np.ones(tiling.rows * tiling.width)))

    def evaluate(self, roots: Iterable[Expr], given: Mapping[Expr, Tensor]) -> list[Tensor]:
        return Program(roots, given, self)(given)


class _ThroughSciPy(torch.autograd.Function):
    """For the incomplete gamma and beta functions, which torch lacks or cannot differentiate in their shapes."""

    @staticmethod
    def forward(ctx: Any, op: str, *args: Tensor) -> Tensor:
        ctx.op = op
        ctx.save_for_backward(*args)
        return args[0].new_tensor(np.asarray(array_function(op)(*(arg.detach().cpu().numpy() for arg in args))))

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        (adjoint,) = adjoints
        args = ctx.saved_tensors
        given = as_arguments(arg.detach().cpu().numpy() for arg in args)
        derivatives = evaluate(FUNCTIONS[ctx.op].pullback(ONE, apply(ctx.op, *given), *given), given)
        bars = [adjoint * adjoint.new_tensor(derivative) for derivative in derivatives]
        return None, *(bar.sum_to_size(arg.shape) for bar, arg in zip(bars, args, strict=True))
