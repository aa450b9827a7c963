"""Decoding and prefill of a random model at the shapes that the recipe pruned gives it, over dense in the same run."""

import argparse
from collections import defaultdict
from typing import Any

import torch

import zssvd_pl
from benchmarks.random_model import add_size_options, large_model
from benchmarks.speed import Figures, print_figures, time_inference
from zssvd_pl.choices import merged_recipes, restore_choices
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.export.folder import PrunedFolder
from zssvd_pl.model.narrow import Narrowing
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.couplings import find_couplings
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.portable.layout_zssvd import Tensors, layout_of
from zssvd_pl.runtime.quiet import quiet_libraries


def narrowed(model: Any, retention: float) -> Any:
    """A stock model that keeps each MLP's first channels."""
    settings = restore_choices(merged_recipes(["pruned"])["model"])
    method, structure = zssvd_pl.ZSSVDModule(retention=retention, **settings).method, find_structure(model)
    exporter, tensors = PrunedFolder(SourceModel(None)), Tensors()
    schemes = method.selection.foreseen(
        Budget(method, model, structure.targets, exporter, 0, find_couplings(model, structure))
    )
    for target in (target for target in structure.targets if target.name in schemes):
        layout = layout_of(target.rows, target.columns, schemes[target.name])
        encoded = layout.encode([target.weight(model), torch.arange(layout.shapes()["kept"][0][0])], model.dtype)
        tensors |= {f"{target.name}.{key}": tensor for key, tensor in encoded.items()}
    return Narrowing(model, schemes).model(tensors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_size_options(parser)
    parser.add_argument("--retention", type=float, default=0.6)
    parser.add_argument("--dtype", choices=["bfloat16", "float32"], default="bfloat16")
    parser.add_argument("--prompt", type=int, default=64, help="tokens")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    figures: Figures = defaultdict(list)
    with quiet_libraries():
        dense = large_model(options).to(getattr(torch, options.dtype))
        models = {"dense": dense, "pruned": narrowed(dense, options.retention)}
        time_inference("random", models, options.prompt, 8, options.repeats, figures)
    print_figures(figures)


if __name__ == "__main__":
    main()
