"""Compression of Hugging Face language models in rank and bits. The names in `__all__` are the public ones."""

import importlib
from typing import Any

EXPORTS = {
    "api": ["compress"],
    "release.making": ["make_release"],
    "release.publishing": ["Release"],
    "comparison.comparing": ["compare"],
    "comparison.results": ["Comparison"],
    "report.table": ["table"],
    "algorithm.choice": ["Statistic"],
    "algorithm.hessians": ["Cholesky", "damped_cholesky"],
    "compression.corrections.base": ["Correction", "Corrector"],
    "loading": ["load", "merge_lora"],
    "errors": ["ZSSVDError"],
    "module": ["ZSSVDModule"],
    "data.datamodule": ["TextDataModule"],
    "strategy": ["ShardedStrategy"],
    "algorithm.whitening": [
        "Whitening",
        "ActivationWhitening",
        "TwoSidedWhitening",
        "ActivationScaling",
        "FisherScaling",
        "NoWhitening",
    ],
    "algorithm.selection": [
        "Selection",
        "Spectrum",
        "Selected",
        "ZeroSum",
        "SecondOrder",
        "RankAndBits",
        "Greedy",
        "Uniform",
    ],
    "compression.corrections.one_step": ["ProjectOntoGradient", "ProjectOntoResidual", "GradientDescent", "Blend"],
    "compression.corrections.distillation": ["Distillation"],
    "algorithm.storage": ["Storage", "Candidates", "Factored", "Pivoted", "Remapped", "Unfactored"],
    "compression.allocation.rank_and_width": ["RankAndWidth"],
    "compression.allocation.uniform_width": ["UniformWidth"],
    "algorithm.quantized": ["Packed", "Quantized", "GGUF", "Trellis", "VLLM"],
    "algorithm.runtime_storages": ["MLX", "EXL3", "NVFP4", "FP8"],
    "compression.corrections.requantization": ["Requantization"],
    "compression.pipelines.base": ["Pipeline", "Basic"],
    "compression.pipelines.sequential": ["Sequential"],
    "compression.pipelines.reconstruction": ["Reconstruction"],
    "baselines.asvd": ["SensitivitySearch"],
    "baselines.dip_svd": ["AmplifiedWhitening", "BlockImportance"],
    "baselines.dobi_svd": ["LearnedRanks", "OutputProjection"],
    "baselines.svd_llm": ["LeftUpdate"],
    "baselines.scored_pruning": ["Wanda", "Fluctuation", "TaylorGroups"],
    "baselines.bonsai": ["SubmodelRegression"],
    "baselines.slice_gpt": ["Slicing"],
}
_HOMES = {name: home for home, names in EXPORTS.items() for name in names}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use: torch takes seconds, and `zssvd --help` should not."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
