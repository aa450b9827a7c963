"""Saves what GPTQModel makes of EXL3 folders: the logits of each, or its layers' matrices if they are padded."""

import sys
from pathlib import Path

import torch
from gptqmodel import BACKEND, GPTQModel
from gptqmodel.nn_modules.exllamav3_torch import ExllamaV3TorchLinear
from safetensors.torch import load_file, save_file

for folder in map(Path, sys.argv[1:]):
    if "layers" in folder.name:
        saved, found = load_file(folder / "model.safetensors"), {}
        for layer in (name.removesuffix(".trellis") for name in saved if name.endswith(".trellis")):
            own = {name.rpartition(".")[2]: tensor for name, tensor in saved.items() if name.startswith(f"{layer}.")}
            sides = {"in_features": len(own["suh"]), "out_features": len(own["svh"])}
            reader = ExllamaV3TorchLinear.from_tensors(**sides, name=layer, tensors=own)
            found[layer] = reader.get_weight_tensor().T.contiguous()
    else:
        model = GPTQModel.load(str(folder), backend=BACKEND.EXL3_TORCH, device="cpu", dtype=torch.float32)
        found = {"logits": model(torch.arange(5, 245, 12)[None]).logits.detach()}
    save_file(found, folder.with_suffix(".read"))
