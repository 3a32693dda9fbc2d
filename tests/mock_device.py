"""A torch device whose memory is the CPU's, so that device faults show without a GPU.

As on CUDA, an operation refuses tensors from two devices, a generator of another device, and
`numpy()`. `WAITS` counts the reads by the host. `install` lasts as long as the process, and rests
on torch's interface for Python back ends, which is private.
"""

import collections

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "mock"
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
WAITS = collections.Counter()
_COPIES = {"copy_", "_to_copy", "_copy_from"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_CPUGenerator = torch.Generator
_claims = {}
"""Each generator's device, by its address. An operation is given another Python object."""
_libraries = []


class Held(torch.Tensor):
    """Claims to be on the device, and holds a tensor that is not."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, plain):
        layout = {"strides": plain.stride(), "storage_offset": plain.storage_offset()}
        held = cls._make_wrapper_subclass(
            cls, plain.shape, dtype=plain.dtype, device=f"{NAME}:0", **layout
        )
        held.plain = plain
        return held

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))

    def __repr__(self):
        return f"{self.plain} on {NAME}"

    def __format__(self, spec):
        return format(self.plain, spec)

    def __deepcopy__(self, memo):
        twin = Held(self.plain.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"plain": twin.plain})
        return memo.setdefault(id(self), twin)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy")
        return self.detach().cpu().numpy()


class _GeneratorType(type(_CPUGenerator)):
    def __instancecheck__(cls, item):
        return isinstance(item, _CPUGenerator)


class Generator(_CPUGenerator, metaclass=_GeneratorType):
    """A CPU generator that says which device it was asked for."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.claimed = _claims[generator._cdata] = torch.device(device)
        return generator

    def __init__(self, device="cpu"):
        pass

    device = property(lambda self: self.claimed)


def _check_devices(name, args, kwargs):
    """A number may come from the CPU, and so may the indices into a tensor on the device."""
    if name in _COPIES or name.endswith("_like"):
        return
    is_indexed = name in _INDEXING and isinstance(args[0], Held)
    operands = (args[0], args[2:]) if is_indexed else (args, kwargs)
    tensors = [leaf for leaf in tree_leaves(operands) if isinstance(leaf, torch.Tensor)]
    strays = [tensor for tensor in tensors if not isinstance(tensor, Held) and tensor.ndim]
    writes_to_host = name.endswith("_") and type(args[0]) is torch.Tensor and name != "fill_"
    if strays or writes_to_host:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")


def _run(operation, *args, **kwargs):
    name = operation.overloadpacket.__name__
    _check_devices(name, args, kwargs)
    to_host = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
    generator = kwargs.get("generator")
    if generator is not None and _claims[generator._cdata].type != NAME:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    reads = name == "copy_" and not isinstance(args[0], Held)
    if to_host or reads or name in ("_local_scalar_dense", "equal", "nonzero"):
        WAITS[name] += 1
    plain_args, plain_kwargs = tree_map_only(Held, lambda held: held.plain, (args, kwargs))
    if kwargs.get("device") is not None:
        plain_kwargs["device"] = torch.device("cpu")
    result = operation(*plain_args, **plain_kwargs)
    if "out" in kwargs:
        return kwargs["out"]
    if name.endswith("_"):
        return args[0] if isinstance(args[0], torch.Tensor) else result
    return result if to_host else tree_map_only(torch.Tensor, Held, result)


def _copy_from(source, target, non_blocking=False):
    getattr(target, "plain", target).copy_(getattr(source, "plain", source))
    return target


def install():
    class Module(backend_registration._DummyBackendModule):
        def get_rng_state(self, device=None):
            return torch.get_rng_state()

        def set_rng_state(self, state, device=None):
            torch.set_rng_state(state)

        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

    backend_registration._setup_privateuseone_for_python_backend(NAME, Module())
    torch.autograd.set_multithreading_enabled(False)
    torch.Generator = Generator
    everything, aten = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(_run, "PrivateUse1")
    aten.impl("_copy_from", _copy_from, "PrivateUse1")
    # Torch would build these from an empty tensor, which it then resizes.
    for name in "arange", "arange.start", "arange.start_step", "eye", "linspace":
        packet, _, overload = name.partition(".")
        factory = getattr(getattr(torch.ops.aten, packet), overload or "default")
        aten.impl(name, lambda *a, made=factory, **k: _run(made, *a, **k), "PrivateUse1")
    _libraries.extend([everything, aten])
