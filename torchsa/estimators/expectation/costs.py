"""The user's cost with its distributions: drawing, evaluating and checking."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import as_floats, check_finite
from torchsa.core.errors import InputError
from torchsa.core.surrogate import surrogate
from torchsa.estimators.expectation.laws import Law, Laws, arranged_as, listed
from torchsa.numerics.generators import drawing

Draws = list[Tensor]
"""For each law, ``[n, *batch_shape, *event_shape]``."""

_BATCH_ENTRIES = 2**20
"""The most numbers to give the cost at once: few calls, and a bound on the memory of each."""


class Cost:
    """The cost of a draw from each law, as ``[n, problems, kinds]`` in float64.

    There is one problem unless the cost is separable, and one kind unless it gives a vector.

    Attributes:
        size: the numbers in one row of draws.
        most_rows: that the cost should be given at once.
        around_next_call: a context in which to make the next call, and no later one.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        given: Laws,
        generator: torch.Generator | None,
        separable: bool,
    ) -> None:
        distributions = listed(given)
        batches = {each.batch_shape for each in distributions}
        if separable and len(batches) > 1:
            raise InputError(
                f"separable distributions need one batch shape, not {sorted(map(list, batches))}; "
                "wrap each in Independent, so that only the problems are left in its batch"
            )
        self._function = function
        self._given = given
        self._batch = batches.pop() if separable else torch.Size()
        self._vector: tuple[int, ...] | None = None
        self.generator = generator
        self.problems = self._batch.numel()
        self.laws = [Law(each, self.problems) for each in distributions]
        self.learned = [law for law in self.laws if law.is_learned]
        self.device = self.laws[0].device
        self.size = sum(law.shape.numel() for law in self.laws)
        self.most_rows = max(1, _BATCH_ENTRIES // self.size)
        self.around_next_call: AbstractContextManager[Any] = nullcontext()

    def drawing(self) -> AbstractContextManager[None]:
        return drawing(self.generator, self.laws[0].family)

    def draw(self, count: int, method: str = "sample") -> Draws:
        with self.drawing():
            return [getattr(law.family, method)(torch.Size([count])) for law in self.laws]

    def batches(self, samples: int, method: str = "sample") -> Iterator[Draws]:
        for start in range(0, samples, self.most_rows):
            yield self.draw(min(self.most_rows, samples - start), method)

    def __call__(self, draws: Draws) -> Tensor:
        copies = [law.for_cost(x) for law, x in zip(self.laws, draws, strict=True)]
        context, self.around_next_call = self.around_next_call, nullcontext()
        with context:
            returned = self._function(arranged_as(self._given, copies))
        result = as_floats(returned, "the cost")
        self._check_shape(result, draws[0])
        check_finite(result, "cost(samples)")
        return result.to(draws[0].device, torch.float64).reshape(len(result), self.problems, -1)

    def _check_shape(self, result: Tensor, x: Tensor) -> None:
        wanted = (len(x), *self._batch)
        if self._vector is None:
            self._vector = tuple(result.shape[len(wanted) :][:1])
        if result.shape == (*wanted, *self._vector) and result.numel():
            return
        fix = "sum over the other axes"
        if len(x) == 1 and result.shape == wanted[1:]:
            fix = "keep the first axis when there is one sample, with squeeze(-1) for squeeze()"
        elif 1 < result.ndim < len(wanted):
            axes = len(wanted) - result.ndim
            fix = f"if a row's variables share a cost, pass Independent(distribution, {axes})"
        raise InputError(
            f"cost must give one number for each sample, or one vector: shape {list(wanted)} for "
            f"samples of shape {list(x.shape)}, not {list(result.shape)}; {fix}"
        )

    def result(self, value: Tensor) -> Tensor:
        """From ``[problems, kinds]``, in the caller's shape and in float32 at least."""
        dtype = torch.float32
        for law in self.laws:
            dtype = torch.promote_types(dtype, law.dtype)
        return value.to(dtype).reshape((*self._batch, *(self._vector or ())))

    def surrogate(self, value: Tensor, linear: Tensor | float) -> Tensor:
        """The `value` carries the gradient of the cost's own parameters, and `linear` the rest."""
        return self.result(surrogate(value, value + linear))
