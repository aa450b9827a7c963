"""Has vLLM's own code build a model and load a folder into it, for each that is given. It runs in vLLM's
environment, and prints as JSON what each layer has become.

No kernel runs, so one that computes nothing stands in where this machine has none for a scheme.
"""

import importlib.util
import json
import sys
import tempfile
import traceback
from unittest.mock import MagicMock

import torch
from vllm import ModelRegistry, triton_utils
from vllm.config import set_current_vllm_config
from vllm.distributed import (
    destroy_model_parallel,
    init_distributed_environment,
    initialize_model_parallel,
    model_parallel_is_initialized,
)
from vllm.engine.arg_utils import EngineArgs
from vllm.model_executor.layers.fused_moe import config as experts_config
from vllm.model_executor.layers.quantization.compressed_tensors.compressed_tensors import CompressedTensorsConfig
from vllm.model_executor.layers.quantization.compressed_tensors.compressed_tensors_moe import (
    compressed_tensors_moe_wna16 as routed,
)
from vllm.model_executor.layers.quantization.compressed_tensors.schemes import compressed_tensors_w4a4_nvfp4 as fp4
from vllm.model_executor.layers.quantization.compressed_tensors.schemes import compressed_tensors_w8a8_fp8 as fp8
from vllm.model_executor.layers.quantization.compressed_tensors.schemes import compressed_tensors_w8a16_fp8 as fp8_alone
from vllm.model_executor.layers.quantization.compressed_tensors.schemes import compressed_tensors_wNa16 as plain
from vllm.model_executor.model_loader import get_model_loader
from vllm.model_executor.model_loader.utils import initialize_model
from vllm.model_executor.models import registry
from vllm.utils.torch_utils import set_default_torch_dtype


class NoKernel:
    def __init__(self, *args, **kwargs):
        pass


def resolved(folder):
    config = EngineArgs(folder, skip_tokenizer_init=True, enforce_eager=True, max_model_len=64)
    config = config.create_engine_config()
    with set_current_vllm_config(config), set_default_torch_dtype(config.model_config.dtype):
        if not model_parallel_is_initialized():
            init_distributed_environment(1, 0, f"file://{tempfile.mkdtemp()}/store", 0, "gloo")
        destroy_model_parallel()  # the last model's may lack a group for experts
        initialize_model_parallel()
        model = initialize_model(config)
        expected = {name for name, _ in model.named_parameters() if "weight" in name}
        loaded = model.load_weights(get_model_loader(config.load_config).get_all_weights(config.model_config, model))
    layers, floats = {}, {}
    for name, layer in model.named_modules():
        own = getattr(layer, "scheme", None) or getattr(layer, "quant_method", None)
        words = [part for key, part in layer.named_parameters(recurse=False) if key.endswith("weight_packed")]
        if isinstance(own, fp4.CompressedTensorsW4A4Fp4):
            floats[name] = ["FP4", not own.use_a16, int(words[0].long().sum())]
        elif isinstance(own, fp8.CompressedTensorsW8A8Fp8 | fp8_alone.CompressedTensorsW8A16Fp8):
            total = int(layer.weight.data.view(torch.uint8).long().sum())
            floats[name] = ["FP8", isinstance(own, fp8.CompressedTensorsW8A8Fp8), total]
        elif words:
            layers[name] = [own.num_bits, own.group_size, own.symmetric, sum(int(part.long().sum()) for part in words)]
    scales = {name: float(scale) for name, scale in model.named_parameters() if name.endswith((".k_scale", ".v_scale"))}
    return {"cache_scales": scales, "layers": layers, "floats": floats, "lacking": sorted(expected - loaded)}


if __name__ == "__main__":
    if not importlib.util.find_spec("torchvision"):  # only the image processor needs it
        for kind, family in [
            ("image", "gemma3"),
            ("image", "qwen2_vl"),
            ("image", "pixtral"),
            ("video", "qwen3_vl"),
            ("video", "qwen2_vl"),
        ]:
            sys.modules[f"transformers.models.{family}.{kind}_processing_{family}"] = MagicMock()
        from vllm.model_executor.models.gemma3_mm import Gemma3ForConditionalGeneration as Gemma3

        ModelRegistry.register_model(Gemma3.__name__, Gemma3)
    triton_utils.HAS_TRITON = True  # from 0.36 on a CPU's runner needs it, and the loader does not
    registry._run_in_subprocess = lambda inspect: inspect()  # which would import vLLM anew for each family
    experts_config.current_platform = MagicMock(wraps=experts_config.current_platform, is_cuda_alike=lambda: True)
    plain.choose_mp_linear_kernel = lambda _: NoKernel
    fp4.init_nvfp4_linear_kernel = fp8.init_fp8_linear_kernel = fp8_alone.init_wfp8_a16_linear_kernel = NoKernel
    fp4.expose_input_quant_key = fp8.expose_input_quant_key = NoKernel
    CompressedTensorsConfig._check_scheme_supported = lambda *_, **__: True  # as on the newest GPU
    routed.select_wna16_moe_backend = lambda *_, **__: (routed.WNA16MoEBackend.MARLIN, NoKernel)
    found = []
    for folder in sys.argv[1:]:
        try:
            found.append(resolved(folder))
        except Exception:
            found.append({"error": traceback.format_exc()[-900:]})
    print(json.dumps(found))
