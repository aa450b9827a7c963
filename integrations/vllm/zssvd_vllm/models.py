"""vLLM's own Llama, for the architectures that it otherwise runs by transformers' code from version 0.36 on."""

from typing import Any, ClassVar

from vllm.model_executor.models.llama import LlamaForCausalLM


class Qwen2(LlamaForCausalLM):
    def __init__(self, *, vllm_config: Any, prefix: str = "") -> None:
        vllm_config.model_config.hf_config.qkv_bias = True
        super().__init__(vllm_config=vllm_config, prefix=prefix)


class Phi3(LlamaForCausalLM):
    packed_modules_mapping: ClassVar = {"qkv_proj": ["qkv_proj"], "gate_up_proj": ["gate_up_proj"]}
