"""Runs of real size on the simulated device. Every tensor is allocated, but no large one is ever computed or touched.

So the memory, the copies and the operations are those of the run, and its results mean nothing. What is computed from
a large tensor into a small one is all ones, or zeros if it is an index.
"""

import contextlib
from unittest import mock

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only

from tests.device import simulated
from zssvd_pl.algorithm import kernels
from zssvd_pl.algorithm.quantizers import viterbi
from zssvd_pl.portable.kernel_launch_zssvd import Launch

_WRITTEN = ("sums", "found", "found_codes")
_outputs, _search_on = {}, viterbi.search_on


def _signature(value):
    return (value.shape, value.stride(), value.dtype) if isinstance(value, Tensor) else (type(value), value)


def _on_meta(value):
    if isinstance(value, Tensor):
        return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device="meta")
    return torch.device("meta") if isinstance(value, torch.device) else value


def _blank(like, large):
    tensor = torch.empty_strided(like.shape, like.stride(), dtype=like.dtype, device="cpu")
    if tensor.untyped_storage().nbytes() < large:
        tensor.fill_(like.is_floating_point() or like.dtype == torch.bool)
    return tensor


@contextlib.contextmanager
def dry_run(large=2**21):
    def is_large(value):
        return isinstance(value, Tensor) and value.untyped_storage().nbytes() >= large

    really = simulated.compute

    def compute(op, arguments, written):
        leaves = tree_flatten(arguments)[0]
        if op.name().startswith("aten::empty") or not any(map(is_large, leaves)):
            return really(op, arguments, written)
        if op is torch.ops.aten._local_scalar_dense.default:
            return 1
        if written and all(tensor.numel() for name in written for tensor in tree_leaves(arguments[name])):
            for tensor in (tensor for name in written for tensor in tree_leaves(arguments[name])):
                if not is_large(tensor) and written != ["self"]:
                    tensor.copy_(_blank(tensor, large))
            return arguments[written[0]] if len(written) == 1 else tuple(arguments[name] for name in written)
        if (key := (op, *map(_signature, leaves))) not in _outputs:
            _outputs[key] = op(**tree_map(_on_meta, arguments))
        outputs = tree_map_only(Tensor, lambda like: _blank(like, large), _outputs[key])
        for name, output in zip(written, tree_leaves(outputs), strict=False):
            arguments[name].set_(output)
        return (
            (arguments[written[0]] if len(written) == 1 else tuple(map(arguments.get, written))) if written else outputs
        )

    def transfer(target, source):
        if not is_large(target):  # a file's tensors, or the tokens, must be real
            target.copy_(_blank(target, large) if is_large(source) else source)

    def search(targets, levels, sixteenths, overlaps):
        return torch.zeros_like(targets, dtype=torch.int32)  # as a kernel, which takes no memory to speak of

    with (
        mock.patch.multiple(simulated, compute=compute, transfer=transfer),
        mock.patch.object(viterbi, "search_on", lambda _: (search, "")),
    ):
        yield


def launched(launch, *tensors):
    """For a Triton kernel, which cannot run here. What it was to write is blank, unless that is large."""
    simulated.usage.operations += 1
    for name, tensor in zip(launch.kernel.arg_names, tensors, strict=False):
        if name in _WRITTEN and tensor.nbytes < 2**21:
            simulated._on_host(tensor).zero_()


@contextlib.contextmanager
def with_gpu_kernels():
    """In a dry run, take the ways of a GPU that has Triton and bfloat16."""
    with (
        mock.patch.object(kernels, "triton_trouble", lambda device, _: "no kernel" if device.type == "cpu" else ""),
        mock.patch.object(Launch, "__call__", launched),
        mock.patch.object(viterbi, "search_on", _search_on),
        mock.patch("zssvd_pl.algorithm.admm.fast_dtype", lambda _: torch.bfloat16),
    ):
        yield
