"""A simulated GPU, to find device faults on a machine that has none.

    python -m tests.device.simulated fit --model.name_or_path MODEL ...    # the `zssvd` command line, on the device

A tensor on the device is host memory under another label, and every operation runs on its CPU kernel. As on CUDA,
an operation that mixes devices is refused, apart from copies, 0-dim CPU scalars and CPU indices; so is `.numpy()`.
Attention takes torch's math kernel, so to compare with the CPU closely, run that in `sdpa_kernel(SDPBackend.MATH)`.

It can show: tensors on the wrong device, what stays on the device, its peak, and the bytes copied to it and back.
It cannot show: NCCL or a second GPU, streams, CUDA kernels and their rounding, cuSOLVER, autocast, pinned memory,
device generators, running out of memory, the scratch memory of kernels, speed, or code that asks for "cuda" by name.

A backward pass through complex numbers, as in the positions of Llama 4, crashes it.

It rests on torch's experimental Python backend, and was written for torch 2.13 and lightning 2.6.
"""

import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy, StrategyRegistry
from torch import Tensor, UntypedStorage
from torch._ops import OpOverload
from torch.utils import backend_registration

NAME = "simulated"  # of the accelerator and the strategy
TYPE = "tpu"  # borrowed: transformers refuses a device type that it does not know
DEVICE = f"{TYPE}:0"
CAPACITY = 16 * 2**30  # reported as the device's size, and not enforced

aten = torch.ops.aten
_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)
_VIEWS = (aten.as_strided, aten.view, aten._reshape_alias, aten.unfold, aten.view_as_real, aten.view_as_complex)
_SETTERS = (aten.set_.source_Storage, aten.set_.source_Storage_storage_offset, aten.set_.source_Tensor)
# Torch would refuse these, or split them into operations that round differently, before they reach the fallback.
_WHOLE = (aten.convolution, aten.convolution_backward, aten.silu_backward, aten.native_layer_norm)
_WIDENING = (aten.addmm.dtype_out, aten.baddbmm.dtype_out)  # CUDA has these, and a CPU does not
_INDEXING = (aten.index, aten.index_put_, aten._index_put_impl_)


@dataclass
class Usage:
    """Bytes on the device, now and at most, bytes copied each way, and operations that a GPU would launch.

    What has come from the device and is still held is in `host`, or in `spilled` if it is in a mapped file.
    """

    live: int = 0
    peak: int = 0
    to_device: int = 0
    to_host: int = 0
    operations: int = 0
    host: int = 0
    host_peak: int = 0
    spilled: int = 0
    seen: set[OpOverload] = field(default_factory=set, repr=False)

    def add(self, size: int) -> None:
        self.live += size
        self.peak = max(self.peak, self.live)

    def add_on_host(self, size: int, mapped: bool) -> None:
        self.host, self.spilled = self.host + size * (not mapped), self.spilled + size * mapped
        self.host_peak = max(self.host_peak, self.host)

    def reset(self) -> None:
        """Start a new measurement from what is on the device now."""
        self.peak, self.host_peak, self.to_device, self.to_host = self.live, self.host, 0, 0


usage = Usage()
missing_dtypes: set[torch.dtype] = set()  # with float64 in it, the device is like Apple's


def _is_ours(value: Any) -> bool:
    return isinstance(value, Tensor) and value.device.type == TYPE


def _on_host(value: Any) -> Any:
    """An argument as the CPU kernel needs it. A tensor keeps its memory."""
    if isinstance(value, torch.device) and value.type == TYPE:
        return torch.device("cpu")
    if not _is_ours(value):
        return value
    memory = value.untyped_storage().host
    return torch.empty(0, dtype=value.dtype, device="cpu").set_(memory, *_geometry(value))


def _geometry(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.storage_offset(), tensor.shape, tensor.stride()


def _label(memory: UntypedStorage) -> UntypedStorage:
    """Device storage over host memory, which it keeps alive and counts."""
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), torch.device(DEVICE), memory.nbytes())
    storage.host = memory
    usage.add(memory.nbytes())
    weakref.finalize(storage, usage.add, -memory.nbytes())
    return storage


def _mirror(tensor: Tensor, host: Tensor) -> Tensor:
    """Give a device tensor the memory and shape of a host tensor."""
    if host.dtype in missing_dtypes:
        raise TypeError(f"{DEVICE} has no {host.dtype}")
    storage, memory = tensor.untyped_storage(), host.untyped_storage()
    if getattr(storage, "host", None) is not memory or storage.nbytes() != memory.nbytes():
        storage = _label(memory)
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNEL, tensor, storage, *_geometry(host))


def _leaves(value: Any) -> Any:
    """An operation's arguments and results are nested at most once, and pytrees take longer than the operations."""
    return value if isinstance(value, list | tuple) else (value,)


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_each(function, item) for item in value)
    return function(value)


@cache
def _signature(op: OpOverload) -> tuple[list[str], list[str], list[str]]:
    """The names of its arguments, of those that it writes, and of those that must be tensors."""
    schema, lenient = op._schema.arguments, torch._C._should_allow_numbers_as_tensors(op.overloadpacket.__name__)
    tensors = [argument.name for argument in schema if isinstance(argument.type, torch.TensorType) and not lenient]
    return [argument.name for argument in schema], [argument.name for argument in schema if argument.is_write], tensors


def _refuse_mixing(op: OpOverload, arguments: dict[str, Any], written: list[str]) -> None:
    for name, value in arguments.items():
        if name == "indices" and op.overloadpacket in _INDEXING:
            continue
        for tensor in _leaves(value):
            if not isinstance(tensor, Tensor) or _is_ours(tensor):
                continue
            if tensor.ndim or name in written or isinstance(value, list):
                raise RuntimeError(f"Mixed devices: `{name}` of {op} is on {tensor.device}, not on {DEVICE}")


def compute(op: OpOverload, arguments: dict[str, Any], written: list[str]) -> Any:
    if op in _WIDENING:
        total, a, b, *_ = arguments.values()
        if not (a.dtype == b.dtype and total.dtype == arguments["out_dtype"] == torch.float32):
            raise RuntimeError(f"{op} takes operands of one dtype, and a float32 sum")
        return torch.add(total, a.float() @ b.float(), alpha=arguments.get("alpha", 1), out=arguments["out"])
    if op is aten.histc.default:  # CUDA's takes integers too
        return op(**arguments | {"self": arguments["self"].float()}).to(arguments["self"].dtype)
    return op(**arguments)


def transfer(target: Tensor, source: Tensor) -> None:
    target.copy_(source)


def _run(op: OpOverload, *args: Any, **kwargs: Any) -> Any:
    """Run any operation on its CPU kernel."""
    names, writable, tensors = _signature(op)
    arguments = dict(zip(names, args, strict=False)) | kwargs
    written = [name for name in writable if name in arguments]
    _refuse_mixing(op, arguments, written)
    hosted = {name: _each(_on_host, value) for name, value in arguments.items()}
    for name in tensors:
        if isinstance(number := hosted[name], int | float):  # torch unwrapped it on the way here
            tensor = next(filter(_is_ours, arguments.values()))
            hosted[name] = torch.tensor(number, dtype=torch.result_type(tensor, number), device="cpu")
    result = compute(op, hosted, written)
    usage.seen.add(op)
    usage.operations += not op.name().startswith("aten::empty")
    changed = {}
    for name in written:  # the kernel may have resized them
        for tensor, host in zip(_leaves(arguments[name]), _leaves(hosted[name]), strict=True):
            if tensor is not None:
                changed[id(host)] = _mirror(tensor, host)

    def on_device(value: Any) -> Any:
        if id(value) in changed or not isinstance(value, Tensor):
            return changed.get(id(value), value)
        return _mirror(torch._C._acc.create_empty_tensor((0,), value.dtype), value)

    return _each(on_device, result)


def _copy(source: Tensor, target: Tensor, non_blocking: bool = False) -> Tensor:
    transfer(_on_host(target), _on_host(source))
    usage.operations += 1
    if not _is_ours(source):
        usage.to_device += target.nbytes
    elif not _is_ours(target):
        usage.to_host += source.nbytes
        if not hasattr(storage := target.untyped_storage(), "counted"):
            storage.counted, mapped = True, storage.filename is not None
            usage.add_on_host(storage.nbytes(), mapped)
            weakref.finalize(storage, usage.add_on_host, -storage.nbytes(), mapped)
    return target


class _Backend(backend_registration._DummyBackendModule):
    """Becomes `torch.tpu`. The device draws its random numbers from the CPU's generator."""

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]


class SimulatedAccelerator(CPUAccelerator):
    """Lightning's view of the device."""

    def setup_device(self, device: torch.device) -> None:
        if device.type != TYPE:
            raise ValueError(f"The accelerator {NAME!r} needs the strategy {NAME!r}; got the device {device}.")

    @staticmethod
    def get_parallel_devices(devices: Any) -> list[torch.device]:
        return [torch.device(DEVICE)]

    @staticmethod
    def name() -> str:
        return NAME


@cache  # runs once, and holds the libraries: torch drops their kernels when they are freed
def install() -> tuple[torch.library.Library, ...]:
    """Register the device with torch, and its accelerator and strategy with Lightning. This cannot be undone."""
    backend_registration._setup_privateuseone_for_python_backend(TYPE, _Backend())
    everything, kernels = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    everything.fallback(_run, "PrivateUse1")
    kernels.impl("_copy_from", _copy, "PrivateUse1")
    for op in (whole.default for whole in _WHOLE):
        kernels.impl(op, partial(_run, op), "PrivateUse1")
    for op in (*(view.default for view in _VIEWS), *_SETTERS):  # these CPU kernels read no data, and keep the device
        kernels.impl(op, partial(op.redispatch, _CPU_KERNEL), "PrivateUse1")
    # As on CUDA, `Module.to` then keeps each parameter object, and tied weights stay tied.
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        kernels.impl("_has_compatible_shallow_copy_type", lambda a, b: not (a.is_meta or b.is_meta), key)

    # These would ask the device's allocator, which a Python backend lacks.
    clone = UntypedStorage.clone
    UntypedStorage.clone = lambda self: _label(clone(self.host)) if self.device.type == TYPE else clone(self)
    torch.accelerator.get_memory_info = lambda device=None: (CAPACITY - usage.live, CAPACITY)
    torch.accelerator.memory_reserved = lambda device=None: usage.live
    torch.accelerator.memory_allocated = lambda device=None: usage.live
    torch.accelerator.max_memory_allocated = lambda device=None: usage.peak
    torch.accelerator.reset_peak_memory_stats = lambda device=None: setattr(usage, "peak", usage.live)
    torch.accelerator.empty_cache = lambda: None
    torch.accelerator.synchronize = lambda device=None: None

    AcceleratorRegistry.register(NAME, SimulatedAccelerator)
    StrategyRegistry.register(NAME, SingleDeviceStrategy, device=DEVICE)
    return everything, kernels


def main(arguments: list[str]) -> None:
    """Run `zssvd`. Commands with a trainer are put on the device; give the others `--device tpu`."""
    from zssvd_pl import cli

    install()
    if arguments[:1] in (["fit"], ["validate"], ["plan"]):
        arguments = [*arguments, f"--trainer.accelerator={NAME}", f"--trainer.strategy={NAME}"]
    cli.main(arguments)
    print(f"{DEVICE}, in bytes: {usage}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
