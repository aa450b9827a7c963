"""Folded rotations leave the outputs as they are, in plain transformers."""

import pytest
import torch
from transformers import AutoModelForCausalLM

from tests import tiny
from tests.export.stock import VLLM, source
from tests.export.test_compressed_tensors import assert_loads_alike
from tests.model import families
from zssvd_pl.model.source import rotation
from zssvd_pl.model.source.dense import SourceModel

BOTH, VALUES = ["embed_tokens", "v_proj"], ["v_proj"]
ROTATED = {
    "qwen2": BOTH,
    "qwen2_moe": BOTH,
    "granite": BOTH,
    "llama": VALUES,  # its embeddings are tied
    "gemma2": VALUES,
    "llava": VALUES,
    "qwen3_next": ["embed_tokens"],  # its heads have gates
    "phi3": ["embed_tokens"],
    "gpt2": [],
}


@pytest.mark.parametrize("family", ROTATED)
@torch.no_grad()
def test_only_what_keeps_the_logits_is_rotated_and_the_source_stays(family, tmp_path, tokenizer, monkeypatch):
    monkeypatch.setattr(rotation, "_IN_RAM", 0 if family == "qwen2" else 2**30)
    source(family, tmp_path)
    dense = SourceModel(str(tmp_path / "source")).model
    inputs = families.about_an_image(family, 0) if family in families.VISION else {"input_ids": tiny.scored_windows()}
    right, held = dense(**inputs).logits, SourceModel.holding(dense, tokenizer, rotate=True)
    torch.testing.assert_close(held.model(**inputs).logits, right, atol=2e-4, rtol=1e-4)
    before, after = dense.state_dict(), held.model.state_dict()
    changed = [name for name in before if not before[name].equal(after[name])]
    assert ("embed_tokens" in str(changed)) == ("embed_tokens" in ROTATED[family])
    assert bool(changed) == bool(ROTATED[family]) and dense(**inputs).logits.equal(right)
    assert bool(held.notices()) == (ROTATED[family] != BOTH)
    assert ("values" in held.fingerprints["model"]) == ("v_proj" in ROTATED[family])


@pytest.mark.slow
def test_a_run_is_exported_and_resumed_rotated_and_never_mixed_with_a_plain_one(fit, refused, tmp_path):
    options = [*VLLM, source("qwen2", tmp_path)]
    run = fit(*options, "--model.rotate=true")
    assert_loads_alike(run)
    dense, stock = (AutoModelForCausalLM.from_pretrained(path) for path in (tmp_path / "source", run / "vllm"))
    reported = tiny.results_of(run)["iterations"][0]["kl"]["other"]
    assert tiny.plain_kl_and_top1(stock, dense)[0] == pytest.approx(reported, rel=2e-3)
    assert not stock.model.embed_tokens.weight.equal(dense.model.embed_tokens.weight)
    last = f"--ckpt_path={run}/checkpoints/last.ckpt"
    tiny.zssvd("export", last, f"--output={tmp_path}/again", "--format=compressed-tensors")
    torch.testing.assert_close(tiny.tensors_of(tmp_path / "again"), tiny.tensors_of(run / "vllm"))
    assert "--model.rotate" in refused(fit, *options, last, "--model.rotate=false")
    assert tiny.results_of(fit(*options, name="plain"))["statistics"] != tiny.results_of(run)["statistics"]
