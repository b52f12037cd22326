"""A real second torch device for machines without a GPU. Its tensors live in host memory, under another label.

It is as strict as CUDA about mixing devices, and on request it lacks float64, as Intel Arc does. Importing this makes
it the process's accelerator for good, so only a process of its own should.
"""

import contextlib
import ctypes

import torch
from torch.utils import _pytree
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("second")
type(torch.second).get_amp_supported_dtype = lambda _: [torch.float16, torch.bfloat16]
DEVICE, HOST = torch.device("second", 0), torch.device("cpu")
_AS_ON_THE_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_EXTENSION_DEVICE = 12  # DLPack's code, which torch reads as its PrivateUse1 device
_CROSSES_DEVICES = ("copy_", "_to_copy", "_copy_from")
_TAKES_HOST_INDICES = ("index", "index_put", "index_put_", "_index_put_impl_")
_lacking = set()


@contextlib.contextmanager
def without_float64():
    _lacking.add(torch.float64)
    try:
        yield
    finally:
        _lacking.clear()


class _DLTensor(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("device_type", ctypes.c_int32), ("device_id", ctypes.c_int32))


_open_capsule = ctypes.PYFUNCTYPE(ctypes.POINTER(_DLTensor), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _lives_here(value):
    return isinstance(value, torch.Tensor) and value.device.type == DEVICE.type


def _point_at(tensor, storage, like):
    geometry = like.storage_offset(), like.shape, like.stride()
    return torch.ops.aten.set_.source_Storage_storage_offset.redispatch(_AS_ON_THE_HOST, tensor, storage, *geometry)


def _upload(tensor):
    """The same memory, as a tensor of the device. DLPack keeps it alive."""
    if tensor.dtype in _lacking:
        raise RuntimeError(f"The second device has no {tensor.dtype}.")
    whole = torch.empty(0, dtype=tensor.dtype, device=HOST).set_(tensor.untyped_storage())
    capsule = torch.utils.dlpack.to_dlpack(whole if len(whole) else whole.new_empty(1))
    header = _open_capsule(capsule, b"dltensor").contents
    header.device_type, header.device_id = _EXTENSION_DEVICE, 0
    labelled = torch._C._from_dlpack(capsule)
    return _point_at(labelled, labelled.untyped_storage(), tensor)


def _borrow(tensor):
    """A host view of a tensor of the device, for the length of one operation."""
    if not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=HOST)
    storage = tensor.untyped_storage()
    memory = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), HOST, storage.nbytes())
    return _point_at(torch.empty(0, dtype=tensor.dtype, device=HOST), memory, tensor)


def _refuse_mixing(operation, args, leaves):
    name = operation._schema.name.removeprefix("aten::")
    if name in _CROSSES_DEVICES:
        return
    operands = [args[0], *args[2:3]] if name in _TAKES_HOST_INDICES else leaves
    strays = [x for x in operands if isinstance(x, torch.Tensor) and not _lives_here(x)]
    written = operation._schema.is_mutable and any(x is args[0] for x in strays)
    if written or any(x.ndim for x in strays) or any(isinstance(x, torch.Generator) for x in leaves):
        raise RuntimeError(f"{operation} got operands from both the second device and the CPU.")


def _computed_on_the_host(operation):
    def kernel(*args, **kwargs):
        with torch._C.DisableTorchFunction():
            leaves, structure = _pytree.tree_flatten((args, kwargs))
            _refuse_mixing(operation, args, leaves)
            views = {id(x): _borrow(x) for x in leaves if _lives_here(x)}
            originals = {id(views.get(id(x), x)): x for x in leaves if isinstance(x, torch.Tensor)}
            borrowed = {view.untyped_storage().data_ptr() for view in views.values()}
            local = [HOST if isinstance(x, torch.device) else views.get(id(x), x) for x in leaves]
            local_args, local_kwargs = _pytree.tree_unflatten(local, structure)

            def result(tensor):
                if (original := originals.get(id(tensor))) is not None:
                    if original.shape != tensor.shape:  # an `out` argument that was resized
                        resized = _upload(tensor.clone())
                        _point_at(original, resized.untyped_storage(), resized)
                    return original
                tensor = tensor.clone() if tensor.untyped_storage().data_ptr() in borrowed else tensor
                return tensor if kwargs.get("device") == HOST else _upload(tensor)

            return _pytree.tree_map_only(torch.Tensor, result, operation(*local_args, **local_kwargs))

    return kernel


def _register(library):
    """Each operation with a kernel of its own gets one here. The rest are built from those, on any device."""
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    keys = ("CPU", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")
    for qualified in torch._C._dispatch_get_all_op_names():
        namespace, _, full = qualified.partition("::")
        name, _, overload = full.partition(".")
        if (
            namespace != "aten"
            or has(qualified, "CompositeImplicitAutograd")
            or not any(has(qualified, k) for k in keys)
        ):
            continue
        operation = getattr(getattr(torch.ops.aten, name), overload or "default")
        reshapes = torch.Tag.inplace_view in operation.tags and not name.startswith("resize")
        if not (operation.is_view or reshapes or name in ("is_set_to", "_unsafe_view", "unsafe_split")):
            library.impl(operation, _computed_on_the_host(operation), "PrivateUse1")
        elif has(qualified, "CPU"):  # it touches no data
            library.impl(
                operation, lambda *a, op=operation, **k: op.redispatch(_AS_ON_THE_HOST, *a, **k), "PrivateUse1"
            )
    return library


_LIBRARY = _register(torch.library.Library("aten", "IMPL"))
