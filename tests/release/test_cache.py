"""The memory for keys and values, and their scales in FP8."""

import pytest
import torch
import transformers

import zssvd_pl
from tests import tiny
from zssvd_pl.choices import overlaid
from zssvd_pl.job import Job
from zssvd_pl.release.llama_cpp_recipes import table_saving
from zssvd_pl.release.runtimes import RUNTIMES
from zssvd_pl.release.sizing import Sizer


@pytest.mark.parametrize(("options", "factor"), [({}, 1), ({"sequences": 8, "kv_cache": "8bit"}, 8 * 8.5 / 16)])
def test_sliding_blocks_keep_only_their_window(options, factor, tmp_path):
    sizes = {"hidden_size": 64, "intermediate_size": 64, "vocab_size": 264, "num_hidden_layers": 6, "head_dim": 32}
    (config := transformers.Gemma3TextConfig(**sizes, sliding_window=1024)).save_pretrained(tmp_path)
    job = Job(overlaid({"model": {"name_or_path": str(tmp_path), **options}}))
    sizer = Sizer(job.plan("target_bytes", 2**62), config, RUNTIMES["vllm"])
    right = factor * (32768 + 5 * 1536) * 2 * config.num_key_value_heads * 32 * 2
    assert 0 <= sizer.cache_bytes(32768) - right < 200  # each block also keeps its window's length


def test_gemma_4s_embeddings_for_each_layer_count_as_llama_quantize_has_them():
    config = transformers.Gemma4TextConfig()
    weights = config.vocab_size_per_layer_input * config.hidden_size_per_layer_input * config.num_hidden_layers
    assert table_saving("Q4_K_M", config) == weights * (8.5 - 6.5625) / 8 and not table_saving("Q8_0", config)


@torch.no_grad()
def test_the_scores_include_an_fp8_cache_as_its_library_rounds_it(tokenizer, tmp_path):
    model = tiny.make_model(intermediate_size=64, initializer_range=0.15)
    options = {"seq_len": 32, "calibration_windows": 8, "generated_share": 0, "prompts": [], "iterations": 0}
    options |= {"evaluation": [[tiny.OTHER_TEXT]], "evaluation_windows": 5, "recipe": "vllm", "bits_per_weight": 9}
    small = zssvd_pl.compress(model, tokenizer, [tiny.TEXT], output_dir=tmp_path, kv_cache="8bit", **options)
    served = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "vllm")
    reported, (plain, _) = small.zssvd_results["iterations"][0]["kl"]["text"], tiny.plain_kl_and_top1(small, model)
    assert reported > 1.5 * plain
    assert reported == pytest.approx(tiny.plain_kl_and_top1(served, model)[0], rel=0.05)
    assert "--kv-cache-dtype fp8" in (tmp_path / "vllm/README.md").read_text()
