"""A pretend accelerator in host memory, as torch's spare backend.

It refuses tensors from two devices as CUDA does, may refuse float64 as Apple's GPUs do, and counts
the times that the host would wait. The CPU does the arithmetic, so it says nothing about real speed
or the CUDA kernels. torch cannot take a backend away again, so it needs a process of its own.
"""

import dataclasses
import types
from contextlib import nullcontext
from functools import partial

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

from torchdmh import _kernels

_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = torch.ops.aten.set_.source_Storage_storage_offset
# The host must see the result of these, or its size.
_READS = ("_local_scalar_dense", "equal", "nonzero", "bincount", "masked_select", "_unique2")
_WITH_INDICES = ("index", "index_put_", "_index_put_impl_")
_Generator = torch.Generator


class _HostGenerator(_Generator):
    """A backend that is written in Python has no generators of its own."""

    def __new__(cls, device="cpu"):
        return _Generator()


def _alias(tensor, storage, like):
    _SET.redispatch(_HOST, tensor, storage, like.storage_offset(), like.shape, like.stride())
    return tensor


def _primitives():
    """The operations that torch does not build from others."""
    composed = torch._C._dispatch_get_registrations_for_dispatch_key("CompositeImplicitAutograd")
    own = torch._C._dispatch_get_registrations_for_dispatch_key("CPU")
    for name in {"aten::copy_", *own}.difference(composed):
        if name.startswith("aten::"):
            packet, overload, *_ = *name[6:].split("."), "default"
            yield getattr(getattr(torch.ops.aten, packet), overload)


class Accelerator:
    has_float64 = True
    reads = 0

    def __init__(self):
        self._random = _Generator()
        module = types.ModuleType("torch.pretend")
        module.is_available = module.is_initialized = lambda: True
        module.current_device, module.device_count = lambda: 0, lambda: 1
        module._is_in_bad_fork = lambda: False
        module.device = lambda _: nullcontext()
        module.get_amp_supported_dtype = lambda: [torch.float16]
        module.manual_seed_all = self._random.manual_seed
        module.get_rng_state = lambda *_: self._random.get_state()
        module.set_rng_state = lambda state, *_: self._random.set_state(state)
        backend_registration._setup_privateuseone_for_python_backend("pretend", module)
        self.device = torch.device("pretend", 0)

        self._library = torch.library.Library("aten", "IMPL")
        for op in _primitives():
            self._library.impl(op, partial(self._run, op), "PrivateUse1")
        torch.serialization.register_package(0, lambda _: None, self._restore)
        torch.Generator, backend = _HostGenerator, _kernels._backend
        _kernels._backend = lambda kind: self._bind if self._is_like_cuda(kind) else backend(kind)

    def _is_like_cuda(self, kind):
        return kind == self.device.type and self.has_float64

    def _bind(self, record):
        """The C++ kernels can reach this memory, and so stand in for those of CUDA."""

        def check(value):
            if dataclasses.is_dataclass(value):
                list(map(check, vars(value).values()))
            assert not (isinstance(value, torch.Tensor) and value.is_cpu), "a kernel got the CPU's"

        check(record)
        kernel = _kernels._backend("cpu")(record)
        return lambda *results: (list(map(check, results)), kernel(*results))[1]

    def _lend(self, storage):
        lent = torch._C._construct_storage_from_data_pointer(
            storage.data_ptr(), self.device, storage.nbytes()
        )
        lent.lender = storage
        return lent

    def _restore(self, storage, place):
        return self._lend(storage) if place.startswith(self.device.type) else None

    def _check(self, op, name, args, kwargs):
        masks = [x for x in args[1] if x is not None] if name in _WITH_INDICES else []
        self.reads += name in _READS or any(x.dtype == torch.bool for x in masks)
        self.reads += name == "copy_" and args[0].is_cpu
        self.reads += name == "repeat_interleave" and kwargs.get("output_size") is None
        takes_numbers = torch.Tag.pointwise in op.tags or masks or "fill" in name
        takes_numbers = takes_numbers or name in ("where", "floor_divide", "remainder")
        for place, x in enumerate(tree_leaves((args, kwargs))):
            if isinstance(x, torch.Tensor) and x.is_cpu and name != "copy_":
                is_written = name.endswith("_") and not place
                is_number = takes_numbers and not x.dim() and not is_written
                if not is_number and not any(x is index for index in masks):
                    raise RuntimeError(f"{op} was given tensors on {self.device} and on the CPU.")

    def _run(self, op, *args, **kwargs):
        name, sources = op.overloadpacket.__name__, {}
        if op.is_view or name in ("set_", "is_set_to"):
            return op.redispatch(_HOST, *args, **kwargs)

        def to_host(tensor):
            host = tensor
            if not tensor.is_cpu:
                host = torch.empty(0, dtype=tensor.dtype)
                _alias(host, tensor.untyped_storage().lender, tensor)
            sources[id(host)] = tensor, host
            return host

        def to_device(host):
            tensor, _ = sources.get(id(host), (None, None))
            if tensor is not None and tensor.shape == host.shape:
                return tensor
            if host.dtype in (torch.float64, torch.complex128) and not self.has_float64:
                raise TypeError(f"{self.device} has no float64.")
            if tensor is None:
                tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
            return _alias(tensor, self._lend(host.untyped_storage()), host)

        with torch._C.DisableTorchFunction():
            self._check(op, name, args, kwargs)
            args, kwargs = tree_map_only(torch.Tensor, to_host, (args, kwargs))
            for argument in op._schema.arguments:
                if argument.kwarg_only and argument.name in ("device", "generator"):
                    kwargs[argument.name] = {"device": "cpu"}.get(argument.name, self._random)
            # A Python number in place of a tensor may need another overload.
            pairs = zip(op._schema.arguments, args, strict=False)
            fits = all(
                isinstance(x, torch.Tensor) for kind, x in pairs if str(kind.type) == "Tensor"
            )
            result = (op if fits else op.overloadpacket)(*args, **kwargs)
            return tree_map_only(torch.Tensor, to_device, result)
