"""The plugin in a real vLLM server, against transformers. `make serve-check` runs these."""

import json
import os
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer
from zssvd_vllm.portable.plugin_zssvd import MODEL_TYPES

import zssvd_pl
from benchmarks.models import SMOLLM2
from benchmarks.server import ServerFailed, serving
from tests import layouts, tiny

SIZES = {"hidden_size": 128, "intermediate_size": 192, "head_dim": 32, "num_hidden_layers": 4}
SIZES |= {"initializer_range": 0.1, "moe_intermediate_size": 64}
EAGER = ["--enforce-eager", "--max-model-len=128"]
EXACT = [*EAGER, "--dtype=float32", '--additional-config={"zssvd_exact": true}']
PROMPTS = [tiny.windows_of(tiny.TEXT).flatten()[:length].tolist() for length in (5, 70)]


def save(model, folder):
    model.save_pretrained(folder)
    tiny.make_tokenizer().save_pretrained(folder)
    return folder


@torch.no_grad()
def compare(complete, model, tolerance, prompts=PROMPTS):
    """Each token that the server picks is the likeliest in transformers, and as likely, within the tolerance."""
    for prompt in prompts:
        answer = complete(prompt, 12, logprobs=1, return_token_ids=True)
        tokens = torch.tensor(answer["token_ids"])
        right = model(torch.tensor([prompt + answer["token_ids"]])).logits[0, len(prompt) - 1 : -1].log_softmax(-1)
        own = torch.tensor(answer["logprobs"]["token_logprobs"])
        assert len(tokens) == 12
        torch.testing.assert_close(own, right.gather(1, tokens[:, None])[:, 0], atol=tolerance, rtol=0)
        torch.testing.assert_close(own, right.amax(1), atol=tolerance, rtol=0)


@pytest.mark.parametrize("architecture", MODEL_TYPES)
def test_every_layout_in_every_architecture(architecture, tmp_path):
    dense = tiny.make_model(architecture, **SIZES)
    folder = save(layouts.with_layouts(dense, tables=MODEL_TYPES[architecture]), tmp_path)
    with serving(folder, *EXACT) as complete:
        compare(complete, zssvd_pl.load(folder, attn_implementation="eager", exact=True), 0.002)


@pytest.mark.parametrize(("architecture", "key_value_heads"), [("llama", 1), ("phi3", 2), ("qwen3_moe", 2)])
def test_two_ranks(architecture, key_value_heads, tmp_path):
    dense = tiny.make_model(architecture, **SIZES, num_key_value_heads=key_value_heads)
    folder = save(layouts.with_layouts(dense, tables=True), tmp_path)
    with serving(folder, *EXACT, "--tensor-parallel-size=2") as complete:
        compare(complete, zssvd_pl.load(folder, exact=True), 0.002)


def test_compiled_and_widened(tmp_path):
    dense = tiny.make_model(**SIZES | {"num_hidden_layers": 2}).bfloat16()
    folder = save(layouts.with_layouts(dense, tables=True), tmp_path)
    with serving(folder, '--additional-config={"zssvd_widen": true}') as complete:
        compare(complete, zssvd_pl.load(folder, dtype=torch.float32), 0.15)


def test_a_model_of_the_first_release(tmp_path):
    folder = save(layouts.with_layouts(tiny.make_model(**SIZES), layouts.SCHEMES[:6]), tmp_path)
    config = json.loads((folder / "config.json").read_text())
    del config["compression_config"]
    (folder / "config.json").write_text(json.dumps(config))
    with serving(folder, *EAGER, "--dtype=float32") as complete:
        compare(complete, zssvd_pl.load(folder), 0.002)


@pytest.mark.parametrize(
    ("architecture", "options", "plugin", "words"),
    [
        ("llama", [], False, "Unknown quantization method: zssvd"),
        ("llama", ["--model-impl=transformers"], True, "leave out --model-impl"),
        ("opt", [], True, "cannot serve opt"),
    ],
)
def test_what_cannot_be_served_is_refused(architecture, options, plugin, words, tmp_path):
    folder = save(layouts.with_layouts(tiny.make_model(architecture, **SIZES), layouts.SCHEMES[:1]), tmp_path)
    with pytest.raises(ServerFailed, match=words), serving(folder, *EAGER, *options, plugin=plugin):
        pass


def test_the_real_model(tmp_path, download):
    """SERVED_MODEL may name an export of SmolLM2 by `mixed`, which saves making one."""
    folder = Path(os.environ.get("SERVED_MODEL") or tmp_path / "model")
    if not folder.exists():
        dense = AutoModelForCausalLM.from_pretrained(download(SMOLLM2))
        options = {"seq_len": 256, "calibration_windows": 8, "generated_share": 0, "save_statistics": False}
        zssvd_pl.compress(dense, None, [tiny.TEXT], recipe="mixed", iterations=0, output_dir=tmp_path, **options)
    prompts = AutoTokenizer.from_pretrained(folder)(["The capital of France is", tiny.OTHER_TEXT[:300]]).input_ids
    with serving(folder, *EAGER) as complete:
        compare(complete, zssvd_pl.load(folder, dtype=torch.float32), 0.25, prompts)
