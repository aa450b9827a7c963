"""Speed and memory of packed layers in transformers, on a random model of 1B parameters, as ratios within this run."""

import argparse
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.measuring import SEQ_LEN
from benchmarks.random_model import add_size_options, large_model, random_packed
from zssvd_pl.evaluation.throughput import compare_speed, held_size
from zssvd_pl.model.dense import shallow_copy, stored_size
from zssvd_pl.portable.layers_zssvd import select_kernels
from zssvd_pl.runtime.devices import named_device
from zssvd_pl.runtime.quiet import quiet_libraries


class BareKernel(nn.Module):
    """torch's 4-bit product on random codes in groups of 64, and nothing else."""

    def __init__(self, rows: int, columns: int, device: torch.device) -> None:
        super().__init__()
        self.codes = torch.randint(256, (rows, columns // 2), dtype=torch.uint8, device=device)
        self.table = torch.full((columns // 64, rows, 2), 0.002, dtype=torch.bfloat16, device=device)
        self.kernel = getattr(torch, "_weight_int4pack_mm_for_cpu" if device.type == "cpu" else "_weight_int4pack_mm")
        if device.type != "cpu":
            self.codes = torch._convert_weight_to_int4pack(self.codes, 8)  # noqa: SLF001

    def forward(self, x: Tensor) -> Tensor:
        return self.kernel(x.reshape(-1, x.shape[-1]), self.codes, 64, self.table).view(*x.shape[:-1], -1)


def with_bare_kernels(dense: Any, device: torch.device) -> Any:
    model = shallow_copy(dense)
    for name, layer in dense.model.layers.named_modules(prefix="model.layers"):
        if isinstance(layer, nn.Linear):
            model.set_submodule(name, BareKernel(layer.out_features, layer.in_features, device))
    return model


def over(rounds: list[dict[str, dict[str, float]]], name: str, other: str, phase: str) -> str:
    ratios = [one[name][f"{phase}_tokens_per_second"] / one[other][f"{phase}_tokens_per_second"] for one in rounds]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="runs on a real Llama, whose choice of forms is copied")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    add_size_options(parser)
    options = parser.parse_args()
    device, models, files = named_device(options.device), {}, {}
    with quiet_libraries():
        dense = large_model(options)
        for run in options.runs:
            for widen in (False, True):
                name = f"{run.name}, widened" if widen else run.name
                models[name] = random_packed(dense, run).to(device)
                files[name] = stored_size(models[name])
                select_kernels(models[name], widen)
        bare = with_bare_kernels(dense, device).to(device)
        models["dense"] = dense.to(device)
        decoding = compare_speed(models | {"bare": bare}, 1, 4, 8, options.repeats)
        prefilling = compare_speed(models, 1, SEQ_LEN, 1, options.repeats)
    print("| forms | MB | decode over dense | over the bare kernel | prefill over dense | held over file |")
    print("| --- " * 6 + "|")
    for name, size in files.items():
        speeds = [over(decoding, name, "dense", "decode"), over(decoding, name, "bare", "decode")]
        speeds.append(over(prefilling, name, "dense", "prefill"))
        print(f"| {name} | {size / 1e6:.0f} | {' | '.join(speeds)} | {held_size(models[name]) / size:.2f} |")
    print(f"The bare kernel decodes at {over(decoding, 'bare', 'dense', 'decode')} of the dense speed.")


if __name__ == "__main__":
    main()
