"""The quantization method `zssvd`: it gives each of vLLM's layers the schemes that config.json lists for it."""

import functools
from dataclasses import replace
from typing import Any

import torch
from vllm import ModelRegistry
from vllm.config import ModelConfig, get_current_vllm_config
from vllm.config import model as model_settings
from vllm.model_executor.layers.fused_moe.routed_experts import RoutedExperts
from vllm.model_executor.layers.linear import LinearBase, UnquantizedLinearMethod
from vllm.model_executor.layers.quantization import register_quantization_config
from vllm.model_executor.layers.quantization.base_config import QuantizationConfig
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead, VocabParallelEmbedding
from vllm.model_executor.models.utils import WeightsMapper

from .methods import EmbeddingMethod, ExpertsMethod, KernelOptions, LinearMethod
from .portable.layout_zssvd import PLAIN, Scheme
from .portable.plugin_zssvd import OTHER_WAYS, servable_schemes

NAME = "zssvd"
_EMBEDDINGS, _HEAD = "model.embed_tokens", "lm_head"  # vLLM does not always say which of the two a layer is


@register_quantization_config(NAME)
class ZSSVDConfig(QuantizationConfig):
    schemes: dict[str, Scheme]

    def get_name(self) -> str:
        return NAME

    def get_supported_act_dtypes(self) -> list[torch.dtype]:
        return [torch.bfloat16, torch.float16, torch.float32]

    @classmethod
    def get_min_capability(cls) -> int:
        return 60

    @staticmethod
    def get_config_filenames() -> list[str]:
        return []

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "ZSSVDConfig":
        return cls()

    def maybe_update_config(self, model_name: str, hf_config: Any = None, revision: str | None = None) -> None:
        self.schemes = servable_schemes(hf_config.to_dict())
        self._renamed = {".mlp.": ".block_sparse_moe."} if hf_config.model_type == "mixtral" else {}

    def get_checkpoint_weight_mapper(self) -> WeightsMapper:
        """Compressed experts are saved under the names of transformers' modules, and vLLM's Mixtral has older ones."""
        return super().get_checkpoint_weight_mapper() | WeightsMapper(orig_to_new_substr=self._renamed)

    def get_quant_method(self, layer: torch.nn.Module, prefix: str) -> Any:
        settings = get_current_vllm_config()
        if settings.model_config.using_transformers_backend():
            raise ValueError(f"zssvd_vllm needs vLLM's own model code; leave out --model-impl. {OTHER_WAYS}")
        options = {name: bool(settings.additional_config.get(f"zssvd_{name}")) for name in ("widen", "exact")}
        if isinstance(layer, VocabParallelEmbedding):
            tied = self.schemes.get(_EMBEDDINGS, PLAIN).tied
            name = _HEAD if isinstance(layer, ParallelLMHead) and not tied else _EMBEDDINGS
            if name not in self.schemes:
                return None
            scheme = replace(self.schemes[name], tied=_HEAD if name == _EMBEDDINGS else None)  # lookups read the codes
            return EmbeddingMethod({name: scheme}, options if tied or name == _HEAD else {})
        if isinstance(layer, RoutedExperts):
            return self._for_experts(layer, prefix.replace("block_sparse_moe", "mlp"), settings, options)
        if not isinstance(layer, LinearBase):
            return None
        parent, _, projection = prefix.rpartition(".")
        schemes = {name: self.schemes.get(name) for name in (f"{parent}.{n}" for n in self._joined_in(projection))}
        return LinearMethod(schemes, options) if any(schemes.values()) else UnquantizedLinearMethod()

    def _for_experts(self, layer: Any, name: str, settings: Any, options: KernelOptions) -> ExpertsMethod | None:
        if not any(layer_name.startswith(f"{name}.") for layer_name in self.schemes):
            return None
        if settings.parallel_config.enable_expert_parallel or settings.parallel_config.data_parallel_size > 1:
            raise ValueError("zssvd_vllm splits experts by --tensor-parallel-size only, or by pipeline stages.")
        if not settings.model_config.enforce_eager:
            raise ValueError("Compressed experts run one by one, which no graph can hold; add --enforce-eager.")
        return ExpertsMethod(layer.moe_config, name, self.schemes, options)

    def _joined_in(self, layer: str) -> list[str]:
        return list(self.packed_modules_mapping.get(layer, [layer]))


def _recognising(verify: Any) -> Any:
    """Exports of zssvd_pl 0.1 do not name a quantization method in their config."""

    @functools.wraps(verify)
    def recognise(config: Any) -> None:
        if hasattr(config.hf_config, NAME) and config.quantization is None:
            config.quantization = NAME
        verify(config)

    return recognise


if hasattr(ModelConfig, "_verify_quantization"):
    ModelConfig._verify_quantization = _recognising(ModelConfig._verify_quantization)  # noqa: SLF001


def _by_vllms_own_code(get_config: Any) -> Any:
    """Other models keep the code that vLLM chooses for them."""

    @functools.wraps(get_config)
    def renaming(*args: Any, **kwargs: Any) -> Any:
        config = get_config(*args, **kwargs)
        if hasattr(config, NAME) and config.architectures[0] in _REPLACED:
            config.architectures = [f"ZSSVD{config.architectures[0]}"]
        return config

    return renaming


_REPLACED = {
    name: home
    for name, home in {
        "LlamaForCausalLM": "vllm.model_executor.models.llama:LlamaForCausalLM",
        "Qwen2ForCausalLM": "zssvd_vllm.models:Qwen2",
        "Phi3ForCausalLM": "zssvd_vllm.models:Phi3",
    }.items()
    if ".transformers" in getattr(ModelRegistry.models[name], "module_name", "")
}
for _name, _home in _REPLACED.items():
    ModelRegistry.register_model(f"ZSSVD{_name}", _home)
model_settings.get_config = _by_vllms_own_code(model_settings.get_config)
