"""A GGUF file's tensors as the weights of a transformers model. None is left out, and none is made up."""

from typing import Any

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from zssvd_pl.errors import require
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.names import Names
from zssvd_pl.runtime.devices import HOST


def weights_of(files: GGUFFiles, skeleton: Any, dtype: torch.dtype) -> dict[str, Tensor]:
    """By their names in the `skeleton`, which gives the shapes."""
    names, path = Names(skeleton.config), files.paths[0]
    sources = {parameter: names.of(parameter) for parameter, _ in skeleton.named_parameters()}
    wanted = {name for some in sources.values() for name in some}
    unread = [name for name in files.tensors.keys() - wanted if not name.startswith("rope_")]
    require(
        not unread, f"transformers' {skeleton.config.model_type} has no place for {min(unread, default='')} of {path}."
    )
    lacking = [name for name in wanted - files.tensors.keys() if not name.endswith(".bias")]
    require(not lacking, f"{path} lacks {len(lacking)} weights, such as {min(lacking, default='')}; fetch it again.")
    weights = {}
    for parameter, shaped in skeleton.named_parameters():
        if sources[parameter][0] not in files.tensors:  # llama.cpp's biases are optional one by one
            weights[parameter] = torch.zeros(shaped.shape, dtype=dtype, device=HOST)
            continue
        pieces = [names.in_model_order(name, files.values(name) - names.offset(name)) for name in sources[parameter]]
        weight = torch.cat(pieces, -2) if len(pieces) > 1 else pieces[0]
        if isinstance(skeleton.get_submodule(parameter.rpartition(".")[0]), Conv1D):
            weight = weight.t()
        require(weight.shape == shaped.shape, f"{sources[parameter][0]} of {path} does not fit the file's settings.")
        weights[parameter] = weight.to(dtype).contiguous()
    return weights
