"""Finding the targets, and models that are hard or unsuitable."""

import pytest
import torch
import transformers

import zssvd_pl
from tests import tiny
from zssvd_pl import ZSSVDError
from zssvd_pl.model.structure.targets import find_structure


def compress(model, tokenizer, **options):
    options = {
        "seq_len": tiny.SEQ_LEN,
        "calibration_windows": 6,
        "batch_size": 6,
        "iterations": 1,
        "retention": 0.6,
    } | options
    return zssvd_pl.compress(model, tokenizer, [tiny.TEXT], save_statistics=False, **options)


def test_shared_inputs_and_patterns():
    model = tiny.make_model(num_hidden_layers=11)
    reads = {t.name.split(".")[-1]: t.reads.split(".")[-1] for t in find_structure(model, ["layers.1"]).targets}
    assert reads == {"q_proj": "q_proj", "k_proj": "q_proj", "v_proj": "q_proj", "o_proj": "o_proj"} | {
        "gate_proj": "gate_proj",
        "up_proj": "gate_proj",
        "down_proj": "down_proj",
    }
    names = [
        target.name for target in find_structure(model, ["layers.1*"], ["self_attn", "*e_proj", "up_proj"]).targets
    ]
    assert names == ["model.layers.1.mlp.down_proj", "model.layers.10.mlp.down_proj"]


class LoopedExperts(torch.nn.Module):
    """Experts as separate layers. The router never picks the last one."""

    def __init__(self):
        super().__init__()
        self.gate = torch.nn.Linear(32, 2)
        self.experts = torch.nn.ModuleList(torch.nn.Linear(32, 32) for _ in range(3))

    def forward(self, x):
        choice, y = self.gate(x).argmax(-1), torch.zeros_like(x)
        for number in choice.unique():
            y[choice == number] = self.experts[number](x[choice == number])
        return y


@pytest.mark.parametrize("recipe", ["zssvd", "best"])
def test_an_expert_that_sees_no_token_is_neither_left_dense_nor_ruined(tokenizer, tmp_path, recipe):
    model = tiny.make_model(initializer_range=0.2)
    model.model.layers[0].mlp = LoopedExperts()
    compress(model, tokenizer, recipe=recipe, output_dir=tmp_path, include=["experts"], retention=0.4, accept="config")
    ranks, results = tiny.ranks_of(tmp_path), tiny.results_of(tmp_path)
    assert list(ranks) == [f"model.layers.0.mlp.experts.{number}" for number in range(3)]
    *seen, unseen = ranks.values()
    assert 1 <= unseen <= max(rank or 32 for rank in seen)
    (counts,) = results["expert_tokens"].values()
    assert counts[2] == 0 and sum(counts) == tiny.SEQ_LEN * (9 if recipe == "best" else 6)


@pytest.mark.parametrize("recipe", ["zssvd", "best", "baselines/asvd", "baselines/fwsvd", "remap"])
@pytest.mark.parametrize("trouble", ["dead channels", "outliers", "few tokens", "zero weights and gradients"])
def test_hard_numerics_give_a_finite_model(tokenizer, recipe, trouble):
    model = tiny.make_model().requires_grad_(False)
    block = model.model.layers[0]
    block.input_layernorm.weight[:4] *= {"dead channels": 0, "outliers": 1e4}.get(trouble, 1)
    if trouble == "zero weights and gradients":
        block.mlp.down_proj.weight.zero_()
    few = {"seq_len": 4, "calibration_windows": 1} if trouble == "few tokens" else {}
    result = compress(model, tokenizer, recipe=recipe, **few)
    assert all(tensor.isfinite().all() for tensor in result.state_dict().values())
    assert tiny.plain_perplexity(result) < 2 * tiny.plain_perplexity(model)


def test_nan_names_the_layer(tokenizer):
    model = tiny.make_model().requires_grad_(False)
    model.model.layers[1].mlp.up_proj.weight[3, 3] = torch.nan
    with pytest.raises(ZSSVDError, match=r"layers\.1\.mlp\.up_proj"):
        compress(model, tokenizer)
    model.model.layers[1].mlp.up_proj.weight[3] = 3e38  # finite, but its output is not
    with pytest.raises(ZSSVDError, match=r"input of model\.layers\.1\.mlp\.down_proj"):
        compress(model, tokenizer)


def test_unsuitable_models_are_refused_by_name(fit, refused, finished, tmp_path):
    transformers.T5Config().save_pretrained(tmp_path / "t5")
    transformers.BertConfig(architectures=["BertForMaskedLM"]).save_pretrained(tmp_path / "bert")
    transformers.LlamaConfig(quantization_config={"quant_method": "gptq", "bits": 4}).save_pretrained(tmp_path / "gptq")
    for folder, words in {
        tmp_path / "t5": "t5 model, not a causal",
        tmp_path / "bert": "BertForMaskedLM, not a causal",
        tmp_path / "gptq": "quantized with gptq",
        finished / "model": "already compressed",
    }.items():
        assert words in refused(fit, f"--model.name_or_path={folder}")
