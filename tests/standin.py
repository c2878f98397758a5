"""A stand-in for a GPU, whose tensors hold real values on a third device type.

It refuses what CUDA refuses: mixed devices, `.numpy()`, a CPU generator, device indices into a CPU tensor, and
products or pooling of integers. It can refuse float64 too, as MPS does. It counts the waits for the device, the
uploads to it, and the operations that would launch a kernel. Its arithmetic is the CPU's, so it says nothing of a real
kernel's speed, rounding or faults.

Import it before the first use of autograd, which fixes the list of device types.
"""

from dataclasses import dataclass

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin:0")


def operations(names):
    return {getattr(torch.ops.aten, name) for name in names.split()}


INDEXING = operations("index index_put index_put_ _index_put_impl_")
FLOATS_ONLY = operations(
    "mm bmm mv dot addmm addmm_ baddbmm avg_pool2d upsample_bilinear2d upsample_bicubic2d convolution"
)
# On CUDA these wait for the size of their output, or for LAPACK's status.
WAITING = operations(
    "_local_scalar_dense nonzero equal masked_select _linalg_check_errors _linalg_eigh _linalg_svd linalg_pinv"
)
# On CUDA these loop over a batch of large matrices.
LOOPING = operations("_linalg_svd linalg_qr geqrf linalg_pinv")
TAKING_CPU_SCALARS = operations(
    "add sub mul div add_ sub_ mul_ div_ rsub pow remainder where eq ne lt le gt ge fill_ "
    "bitwise_and bitwise_and_ bitwise_right_shift_ _foreach_add_"
)
FACTORIES = "empty.memory_format empty_strided.default arange.default arange.start arange.start_step eye.default eye.m"


@dataclass
class State:
    has_float64: bool = True
    waits: int = 0
    uploads: int = 0
    launches: int = 0  # These are all operations but views, which only describe memory anew.
    views: int = 0
    looping_factorisations: int = 0


state = State()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not state.has_float64:
            raise TypeError("this device has no float64")
        layout = values.shape, values.stride(), values.storage_offset()
        wrapper = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        wrapper.values_held = values
        return wrapper

    def __repr__(self):
        return f"OnDevice({self.values_held!r})"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on a device has no numpy view")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


def is_leaving(kwargs):
    return kwargs.get("device") is not None and kwargs["device"].type == "cpu"


def check_and_count(operation, args, kwargs, leaves):
    kind = operation.overloadpacket
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    on_cpu = [tensor for tensor in tensors if not isinstance(tensor, OnDevice)]
    if any(isinstance(leaf, torch.Generator) for leaf in leaves) and not is_leaving(kwargs):
        raise RuntimeError(f"{operation} got a CPU generator")
    if kind in FLOATS_ONLY and not tensors[0].is_floating_point():
        raise NotImplementedError(f"{operation} is not implemented for {tensors[0].dtype}")
    state.launches += not operation.is_view
    state.views += operation.is_view
    state.looping_factorisations += kind in LOOPING
    state.waits += kind in WAITING or (kind is torch.ops.aten._to_copy and is_leaving(kwargs))
    if kind is torch.ops.aten.copy_:
        state.waits += not isinstance(args[0], OnDevice)
        state.uploads += not isinstance(args[1], OnDevice)
    elif kind in INDEXING:
        stored = [] if kind is torch.ops.aten.index or not args[2].ndim else [args[2]]
        if not all(isinstance(tensor, OnDevice) for tensor in (args[0], *stored)):
            raise RuntimeError(f"{operation} got tensors on two devices")
        state.uploads += bool(on_cpu)
        state.waits += any(index is not None and index.dtype == torch.bool for index in args[1])
    elif on_cpu:
        written = operation._schema.is_mutable and any(t is args[0] or t is kwargs.get("out") for t in on_cpu)
        if written or kind not in TAKING_CPU_SCALARS or any(tensor.ndim for tensor in on_cpu):
            raise RuntimeError(f"{operation} got tensors on two devices")


def unwrapped(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.values_held if isinstance(value, OnDevice) else value


def dispatch(operation, args, kwargs):
    leaves = tree_leaves((args, kwargs))
    check_and_count(operation, args, kwargs, leaves)
    result = operation(*tree_map(unwrapped, args), **tree_map(unwrapped, kwargs))
    if is_leaving(kwargs):
        return result
    if not operation._schema.is_mutable:
        return tree_map(lambda value: OnDevice(value) if isinstance(value, torch.Tensor) else value, result)
    wrappers = {id(leaf.values_held): leaf for leaf in leaves if isinstance(leaf, OnDevice)}
    for wrapper in wrappers.values():  # squeeze_ and its like change the layout
        held = wrapper.values_held
        if (wrapper.shape, wrapper.stride()) != (held.shape, held.stride()):
            with torch._C._DisableTorchDispatch():
                wrapper.as_strided_(held.shape, held.stride(), held.storage_offset())
    return tree_map(lambda value: wrappers.get(id(value), value), result)


def register():
    """Operations that no tensor on the device takes part in, or that torch calls with Python dispatch off."""
    library = torch.library.Library("aten", "IMPL")
    for name in [*FACTORIES.split(), "linspace.default", "triu_indices.default"]:
        packet, overload = name.split(".")
        factory = getattr(getattr(torch.ops.aten, packet), overload)
        library.impl(factory, lambda *args, _op=factory, **kwargs: dispatch(_op, args, kwargs), "PrivateUse1")
    copy = torch.ops.aten.copy_.default
    library.impl("_copy_from", lambda source, to, non_blocking=False: dispatch(copy, (to, source), {}), "PrivateUse1")
    return library


LIBRARY = register()
