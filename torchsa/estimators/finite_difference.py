"""Gradients of a black box, from pairs of evaluations on either side of the parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.bounds import check_inside, read_bounds
from torchsa.core.checks import MAX_COUNT, as_floats, check_size, choice, integer, number, positive
from torchsa.core.errors import InputError
from torchsa.core.modes import eager, refuse_transforms, widened
from torchsa.core.parameters import BLOCK, Params, parameter_list, restored
from torchsa.core.surrogate import first_order
from torchsa.io.ranks import Ranks
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import derive_seed, resolve_seed

_FLOAT32_STEP = 2**-24
"""The spacing of torch's uniform float32 numbers."""

Block = tuple[int, slice, Tensor]
"""A parameter's number, a stretch of its flattened entries, and the direction there."""

# From a uniform level to |d_i|. None has mass near 0, since the estimate divides by d_i.
_MAGNITUDES: dict[str, Callable[[Tensor], Tensor]] = {
    "bernoulli": torch.ones_like,
    "segmented-uniform": lambda level: 0.4091 + 1.0817 * level,  # a mean square of 1
    "u-shaped": lambda level: 1.0871 * (1 - level) ** (1 / 11),  # density x^10, likewise
}


class _FiniteDifference(ABC):
    """A finite-difference estimator, whose directions are remade from seeds a block at a time.

    So the only large allocations are one copy of the parameters, to restore them from, and later
    the gradient.
    """

    _pairs: int
    """How many pairs of probes an estimate takes, over all the ranks."""
    _independent: int
    """How many of the pairs probe any one coordinate."""

    @eager
    def __init__(
        self,
        params: Params,
        *,
        perturbation: float = 0.1,
        exponent: float = 0.101,
        bounds: Any = None,
        common_random_numbers: bool = False,
        batched: bool = False,
        distributed: bool = False,
        seed: int | None = None,
    ) -> None:
        self._params = [param for param in parameter_list(params) if param.requires_grad]
        if not self._params:
            raise InputError("no parameter requires a gradient; call requires_grad_() on them")
        self.perturbation = positive(perturbation, "perturbation")
        self.exponent = number(exponent, "exponent", 0, 1)
        self._boxes: list[tuple[Tensor, Tensor]] = []
        if bounds is not None:
            self._boxes = [read_bounds(bounds, param, is_start=True) for param in self._params]
        self._common_random_numbers = common_random_numbers
        self._batched = batched
        self._ranks = Ranks(distributed)
        self._seed = self._ranks.lead(lambda: resolve_seed(seed))
        self._calls = 0
        self._pairs = sum(param.numel() for param in self._params)
        self._independent = 1

    @eager
    def __call__(self, closure: Callable[..., Any]) -> Tensor:
        """A surrogate with the shape of the closure's result, and the mean of its values."""
        refuse_transforms(type(self).__name__)
        for param, box in zip(self._params, self._boxes, strict=False):
            check_inside(param.detach(), *box, "a parameter", "use optim.project_on_box")
        size = self.perturbation / (self._calls + 1) ** self.exponent
        key = derive_seed(self._seed, self._calls)
        pairs = range(self._pairs)
        with torch.no_grad():
            values = self._evaluate(closure, key, pairs, size)
        self._calls += 1
        differences = (values[:, 0] - values[:, 1]) / self._independent

        def gradients(upstream: Tensor) -> list[Tensor]:
            weights = differences.reshape(len(pairs), -1) @ upstream.to(differences).flatten()
            return self._gradients(key, pairs, size, weights.tolist())

        mean = values.mean((0, 1)).to(widened(self._params[0].new_empty(0)))
        return first_order(mean, self._params, gradients)

    def _evaluate(self, closure: Callable[..., Any], key: int, pairs: range, size: float) -> Tensor:
        """``[pairs, 2, ...]``: the closure at every probe. The ranks take the pairs in turn."""
        if len(pairs) < self._ranks.size:
            raise InputError(
                f"{len(pairs)} coordinates cannot occupy {self._ranks.size} ranks; use SPSA"
            )
        own = slice(self._ranks.rank, None, self._ranks.size)
        if self._batched:
            measured = self._all_at_once(closure, key, pairs[own], size)
        else:
            measured = self._in_turn(closure, key, pairs[own], size)
        values = measured.new_zeros(len(pairs), *measured.shape[1:])
        values[own] = measured
        return self._ranks.total(values)

    @abstractmethod
    def _direction(self, key: int, pair: int) -> Iterator[Block]:
        """The direction of one pair, which is the same whenever `key` is. It is 0 elsewhere."""

    def _probes(
        self, centres: list[Tensor], key: int, pair: int, size: float
    ) -> Iterator[tuple[int, slice, Tensor]]:
        """As `_direction`, with both probes, ``[2, entries]``, in place of the direction."""
        for index, where, direction in self._direction(key, pair):
            centre = centres[index][where]
            both = centre + size * torch.stack([direction, -direction]).to(centre)
            should_move = direction.abs().to(centre) > 0.5  # a rare small entry may be lost
            if ((both[0] == both[1]) & should_move).any():
                raise InputError(
                    f"a perturbation of {size:.3g} is lost in the rounding of {centre.dtype} "
                    "parameters this large; raise it, or use float64"
                )
            if self._boxes:
                lower, upper = self._boxes[index]
                both.clamp_(lower.reshape(-1)[where], upper.reshape(-1)[where])
            yield index, where, both

    def _in_turn(self, closure: Callable[..., Any], key: int, pairs: range, size: float) -> Tensor:
        values = []
        with restored(self._params) as copies:
            centres = [copy.reshape(-1) for copy in copies]
            for pair in pairs:
                shared = [_noise_seed(key, pair)] if self._common_random_numbers else []
                for side in 0, 1:
                    moved = []
                    for index, where, both in self._probes(centres, key, pair, size):
                        _write(self._params[index], where, both[side])
                        moved.append((index, where))
                    values.append(_checked(closure(*shared)))
                for index, where in moved:
                    _write(self._params[index], where, centres[index][where])
        return torch.stack(values).unflatten(0, (len(pairs), 2))

    def _all_at_once(
        self, closure: Callable[..., Any], key: int, pairs: range, size: float
    ) -> Tensor:
        centres = [param.reshape(-1) for param in self._params]
        count = 2 * len(pairs)
        check_size(count * sum(map(len, centres)), "the probes", "Use batched=False.")
        stacks = [centre.repeat(len(pairs), 2, 1) for centre in centres]
        for row, pair in enumerate(pairs):
            for index, where, both in self._probes(centres, key, pair, size):
                stacks[index][row, :, where] = both
        arguments = [
            stack.view(count, *param.shape)
            for stack, param in zip(stacks, self._params, strict=True)
        ]
        if self._common_random_numbers:
            seeds = torch.tensor([_noise_seed(key, pair) for pair in pairs])
            arguments.append(seeds.repeat_interleave(2))
        values = _checked(closure(*arguments))
        if values.shape[:1] != (count,):
            raise InputError(
                f"a batched closure must return one value for each of the {count} probes, "
                f"not shape {list(values.shape)}"
            )
        return values.unflatten(0, (len(pairs), 2))

    def _gradients(self, key: int, pairs: range, size: float, weights: list[float]) -> list[Tensor]:
        """Σ weight / (θ⁺ - θ⁻) over the pairs. Near a bound that is not weight / 2Δd."""
        centres = [param.detach().reshape(-1) for param in self._params]
        grads = [widened(param.new_zeros(param.shape)) for param in self._params]
        for pair, weight in zip(pairs, weights, strict=True):
            for index, where, (plus, minus) in self._probes(centres, key, pair, size):
                gaps = widened(plus) - widened(minus)
                grads[index].view(-1)[where] += (weight / gaps).where(gaps != 0, 0)
        return grads

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self._seed, "calls": self._calls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seed = state["seed"]
        self._calls = state["calls"]


class SPSA(_FiniteDifference):
    """Simultaneous perturbation: two evaluations, however many parameters there are.

    Coordinate i of the gradient is [C(θ + Δd) - C(θ - Δd)] / (2Δ d_i), for a random direction d.
    At call n = 0, 1, ... the perturbation is Δ / (n + 1)^γ. The closure runs without autograd,
    and may return a vector, such as a cost and its constraints. The method is Spall's (1992), and
    so is the default exponent (1998).

    Args:
        directions: how many to average.
        distribution: of d: ``"bernoulli"``, ``"segmented-uniform"`` or ``"u-shaped"``.
        perturbation: Δ.
        exponent: γ. The default goes with a step-size exponent of 0.602, and 1/6 with 1.
        bounds: ``(lower, upper)``, which the probes never cross.
        common_random_numbers: pass the closure a seed, which is the same for both of a pair.
        batched: call the closure once, with all the probes of each parameter stacked on a new
            first axis, and then their seeds if it takes any.
        distributed: under torchrun, each rank probes its own `directions`, and all get the same
            gradient. They exchange one seed, and then only the closure's values.

    >>> x = torch.tensor([3.0], dtype=torch.float64, requires_grad=True)
    >>> SPSA([x], seed=0)(lambda: x.square().sum()).backward()
    >>> round(x.grad.item(), 9)
    6.0
    """

    def __init__(
        self,
        params: Params,
        *,
        directions: int = 1,
        distribution: str = "bernoulli",
        **options: Any,
    ) -> None:
        super().__init__(params, **options)
        self._pairs = self._ranks.size * integer(directions, "directions", most=MAX_COUNT)
        self._independent = self._pairs
        self._magnitude = _MAGNITUDES[choice(distribution, "distribution", _MAGNITUDES)]

    def _direction(self, key: int, pair: int) -> Iterator[Block]:
        generator = new_generator(key, pair, 0)
        for index, param in enumerate(self._params):
            for start in range(0, param.numel(), BLOCK):
                count = min(BLOCK, param.numel() - start)
                level = torch.rand(count, generator=generator, dtype=torch.float32)
                level.mul_(2).sub_(1 - _FLOAT32_STEP)  # symmetric, and never 0 or ±1
                where = slice(start, start + count)
                yield index, where, self._magnitude(level.abs()).copysign(level)


class KieferWolfowitz(_FiniteDifference):
    """Central finite differences, for each coordinate: [C(θ + Δe_i) - C(θ - Δe_i)] / 2Δ.

    The method is Kiefer and Wolfowitz's (1952). It takes the arguments of `SPSA`, without
    `directions` and `distribution`.
    """

    def _direction(self, key: int, pair: int) -> Iterator[Block]:
        entry = pair  # counted from the start of the parameter in hand
        for index, param in enumerate(self._params):
            if entry < param.numel():
                yield index, slice(entry, entry + 1), torch.ones(1)
                return
            entry -= param.numel()


def _noise_seed(key: int, pair: int) -> int:
    return derive_seed(key, pair, 1) % 2**32  # every library's generator accepts 32 bits


def _write(param: Tensor, where: slice, values: Tensor) -> None:
    """Overwrite a stretch of the flattened entries, unseen by autograd."""
    if param.is_contiguous():
        param.data.view(-1)[where] = values
    else:
        param.data.put_(torch.arange(where.start, where.stop, device=param.device), values)


def _checked(result: Any) -> Tensor:
    if result is None:
        raise InputError("the closure returned None; it must return the cost")
    value = as_floats(result, "the closure's result").detach().to("cpu", torch.float64, copy=True)
    if not value.isfinite().all():
        raise InputError(
            "the closure returned NaN or infinity at a probe; the parameters are unchanged. "
            "Give bounds, or a smaller perturbation"
        )
    return value
