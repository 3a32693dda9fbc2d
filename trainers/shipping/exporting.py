"""A policy as an ONNX model, which decides as `act` does."""

import contextlib
import copy
import io
import json
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.actions import Product
from torchsa.core.errors import InputError
from torchsa.core.memory import Recurrence, unmarked
from torchsa.core.modes import unvalidated
from torchsa.core.path import Path
from torchsa.core.policy import Likeliest
from torchsa.io.storage import File, write_atomically
from torchsa.models.adapting import as_problem
from torchsa.models.functions.values.declared import Listed
from torchsa.models.policies.rules import RulePolicy
from torchsa.models.policies.sharpening import draws_nothing
from torchsa.models.problem import Problem
from torchsa.trainers.shipping.forms import Identifiers, decisions_of, observation_names, shape_of

_OPSET = 18
_ROWS = 7
"""Of the example that is traced."""


def export_onnx(problem: Any, policy: Any, file: File, *, deterministic: bool = False) -> None:
    """Write a model that takes the same actions as the policy's `act`, and runs without torch.

    Its input ``observation`` is float32 ``[n, numbers]``. It also takes a ``mask``, any ``low``,
    ``high`` or ``max_sum`` that depends on the state, and a policy's ``memory``. Its output is
    ``action``, or one for each named decision, and any ``next_memory``. The file's metadata name
    the observation's numbers. It needs ``pip install "torchsa[onnx]"``.

    Args:
        problem: whatever `train` takes.
        policy: a module, or a result of `train` or `distill`.
        deterministic: export the likeliest actions of a policy that draws them. They may break a
            limit, which those of ``train(..., deterministic=True)`` are held to.
    """
    try:
        import onnx
        import onnxscript  # noqa: F401
    except ImportError:
        raise InputError('export_onnx needs more packages; pip install "torchsa[onnx]"') from None
    problem = as_problem(problem).seen_by(getattr(policy, "policy", policy))
    policy = problem.as_policy(policy)
    module = unmarked(policy)
    if not isinstance(module, nn.Module) or isinstance(module, RulePolicy):
        raise InputError(
            "a rule is no module, and cannot be exported; export distill(problem, rule)"
        )
    with torch.no_grad():
        path = problem.glimpse(policy, 0)
        if not (deterministic or isinstance(policy, Likeliest) or draws_nothing(module, path)):
            raise InputError(
                "this policy draws its actions at random, which the file cannot do; use "
                "train(..., deterministic=True), which keeps any limits without drawing"
            )
        deployed = _Deployed(problem, copy.deepcopy(module).cpu(), path).eval()
        model = _traced(deployed)
    onnx.helper.set_model_props(model, {k: json.dumps(x) for k, x in deployed.metadata.items()})
    write_atomically(file, model.SerializeToString())


class _Deployed(nn.Module):
    """What `Controller` does, between flat tensors.

    Attributes:
        examples: of each input, by its name.
        outputs: their names.
    """

    def __init__(self, problem: Problem, policy: nn.Module, path: Path) -> None:
        super().__init__()
        self.policy = policy
        self._space = problem.action_space
        self._recurrence = Recurrence(policy)
        self._table = problem.mask
        rows = torch.arange(_ROWS) % path.costs.numel()
        self._like = path.observations.flatten(0, 1)[rows]
        self.metadata: dict[str, Any] = {"observation_names": observation_names(problem)}
        self.examples = {"observation": self._like.reshape(_ROWS, -1).float()}
        self._names = Identifiers("observation memory next_memory")
        if path.masks is not None:
            self.examples |= self._mask_inputs(path.masks.flatten(0, 1)[rows])
        declares = getattr(getattr(problem, "simulator", None), "declares_actions", False)
        layouts = problem.layouts
        self._decisions = list(decisions_of(layouts[1])) if layouts and declares else []
        self.outputs = [self._names(name) for name, _ in self._decisions] or ["action"]
        for name, (_, layout) in zip(self.outputs, self._decisions, strict=False):
            if isinstance(layout, Listed) and layout.kind is str:
                self.metadata[f"{name}_values"] = layout.values
        if (memory := self._recurrence.initial(_ROWS)) is not None:
            self._memory_type = memory.dtype
            self.examples["memory"] = memory.float().clone()
            self.outputs.append("next_memory")
            self.metadata["initial_memory"] = memory[0].tolist()

    def _mask_inputs(self, masks: Tensor) -> dict[str, Tensor]:
        if not isinstance(self._space, Product):
            return {self._names("mask"): masks.bool()}
        functions = self._space.functions
        widths = [width for _, width in functions.values()]
        inputs = {}
        for name, own in zip(functions, masks.split(widths, 1), strict=True):
            if name == "action_mask":
                inputs[self._names("mask")] = own > 0
            else:
                inputs[self._names(name.replace(" of action", ""))] = own.float()
        return inputs

    def forward(self, observation: Tensor, *more: Tensor) -> tuple[Tensor, ...]:
        batch = observation.to(self._like.dtype).reshape(-1, *self._like.shape[1:])
        sides = list(more)
        memory = sides.pop().to(self._memory_type) if self._recurrence.remembers else None
        masks = None if self._table is None else self._table[batch]
        if sides and self._space.is_decoded:
            masks = torch.cat([x.double() for x in sides], 1)
        elif sides:
            masks = sides[0]
        distribution, memory = self._recurrence(batch, memory)
        actions = self._space.for_simulator(self._space.choose(distribution, masks, None), batch)
        results = list(self._split(actions)) if self._decisions else [actions]
        return tuple(results if memory is None else [*results, memory.float()])

    def _split(self, actions: Tensor) -> Iterator[Tensor]:
        sizes = [layout.size for _, layout in self._decisions]
        columns = actions.reshape(-1, sum(sizes)).split(sizes, 1)
        for (_, layout), own in zip(self._decisions, columns, strict=True):
            own = own.reshape(-1, *shape_of(layout))
            own = own if layout.kinds[0] is float else own.long()
            if isinstance(layout, Listed) and layout.kind is not str:
                kind = torch.float64 if layout.kind is float else torch.int64
                own = torch.tensor(layout.values, dtype=kind)[own]
            yield own


class _OneRow(nn.Module):
    def __init__(self, deployed: _Deployed) -> None:
        super().__init__()
        self.deployed = deployed

    def forward(self, *row: Tensor) -> tuple[Tensor, ...]:
        return tuple(each[0] for each in self.deployed(*(each[None] for each in row)))


def _traced(deployed: _Deployed) -> Any:
    """A module that fixes the size of its batch, as by ``len``, is run on one row after another."""
    inputs, examples = list(deployed.examples), tuple(deployed.examples.values())
    with contextlib.suppress(Exception):
        return _converted(deployed, examples, inputs, deployed.outputs, batched=True)
    names = ([f"row/{name}" for name in each] for each in (inputs, deployed.outputs))
    try:
        model = _converted(_OneRow(deployed).eval(), tuple(x[0] for x in examples), *names)
    except Exception as error:
        raise InputError(
            "torch cannot export this policy; its forward must use only torch operations, and not "
            f"branch on the values of tensors. Torch says: {str(error.__cause__ or error)[:300]}"
        ) from error
    return _scanning(model, inputs, deployed.outputs)


def _converted(
    module: nn.Module, examples: tuple[Tensor, ...], *names: list[str], batched: bool = False
) -> Any:
    """The ONNX model of a module. The `names` are those of its inputs, and of its outputs."""
    from onnxscript import opset18

    def stable_sort(x: Any, stable: bool = True, dim: int = -1, descending: bool = False) -> Any:
        count = opset18.Gather(opset18.Shape(x), [dim])
        return opset18.TopK(x, count, axis=dim, largest=descending)  # the earlier wins a tie

    rows = {0: torch.export.Dim("n")}
    shapes = (rows, (rows,) * (len(examples) - 1))[: min(2, len(examples))] if batched else None
    with _quietly(), unvalidated():
        program = torch.export.export(module, examples, dynamic_shapes=shapes, strict=False)
        converted: Any = torch.onnx.export(
            program,
            input_names=names[0],
            output_names=names[1],
            opset_version=_OPSET,
            dynamic_shapes=shapes,
            custom_translation_table={torch.ops.aten.sort.stable: stable_sort},
            dynamo=True,
            verbose=False,
        )
    model = converted.model_proto
    graph = model.graph
    for part in graph, *graph.node, *graph.input, *graph.output, *graph.value_info:
        del part.metadata_props[:]  # they hold this machine's paths
    return model


def _scanning(model: Any, inputs: list[str], outputs: list[str]) -> Any:
    """A model of one row, made into one of a batch by ONNX's Scan."""
    from onnx import helper

    def with_rows(name: str, row: Any) -> Any:
        kind = row.type.tensor_type
        shape = ["n", *(axis.dim_value for axis in kind.shape.dim)]
        return helper.make_tensor_value_info(name, kind.elem_type, shape)

    body = model.graph
    scan = helper.make_node("Scan", inputs, outputs, body=body, num_scan_inputs=len(inputs))
    ends = list(map(with_rows, inputs, body.input)), list(map(with_rows, outputs, body.output))
    body.CopyFrom(helper.make_graph([scan], "rows", *ends))
    return model


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporter reports on packages that are not installed, and prints each graph that fails."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
