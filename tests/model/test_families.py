"""One suite for every family: fit, export, reload and generate."""

import json

import pytest
import torch
import transformers

import zssvd_pl
from tests import tiny
from tests.model import families
from tests.tiers import tiered
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure

IDS = tiny.windows_of(tiny.OTHER_TEXT)[:2, :12]
QUICK = {("llama", "zssvd"), ("gpt2", "best"), ("mixtral", "best"), ("gpt_oss", "zssvd"), ("gemma3", "zssvd")}
QUICK |= {("llama", "trellis")}
IN_CI = {(family, "best") for family in ("phi3", "opt", "qwen3_next", "deepseek_v3", "dbrx", "gemma4_text", "qwen3_5")}
IN_CI |= {("jetmoe", "zssvd"), ("llama4_text", "zssvd"), ("llava", "mixed"), ("qwen3_moe", "trellis")}
CASES = [(family, recipe) for family in families.TEXT | families.VISION for recipe in ("zssvd", "best")]
CASES += [("qwen3_moe", "mixed"), ("llava", "mixed"), ("gemma4_text", "mixed")]
CASES += [(family, "trellis") for family in ("llama", "gpt2", "qwen3_moe", "gpt_oss", "gemma3")]


@pytest.mark.parametrize(("family", "recipe"), tiered(CASES, quick=QUICK, ci=IN_CI))
def test_fit_export_reload_and_generate(family, recipe, fit, tokenizer, tmp_path):
    dense, source = families.make(family), tmp_path / "source"
    dense.save_pretrained(source)
    tokenizer.save_pretrained(source)
    (source / "preprocessor_config.json").write_text('{"size": 8}')
    assert find_structure(SourceModel(str(source)).skeleton) == find_structure(dense)
    options = [] if recipe == "zssvd" else [f"--config={recipe}", "--data.generated_share=0.2"]
    quantized = recipe in ("mixed", "trellis")
    size = "36kB" if family == "gpt2" else "70kB"  # its largest schemes take 47
    options += ["--model.retention=null", f"--model.target_bytes={size}"] if quantized else []
    options += ["--data.calibration_windows=6", "--trainer.max_epochs=1", "--model.save_statistics=false"]
    run = fit(*options, f"--model.name_or_path={source}")
    results, loaded, stored = (
        tiny.results_of(run),
        zssvd_pl.load(run / "model", exact=True),
        tiny.tensors_of(run / "model"),
    )

    assert results["dense"]["other"] == pytest.approx(tiny.plain_perplexity(dense), rel=1e-4)
    validated = tiny.perplexities(run)[results["exported_iteration"]]
    assert tiny.plain_perplexity(loaded) == pytest.approx(validated, rel=1e-4)
    assert validated != pytest.approx(results["dense"]["other"], rel=1e-4)
    assert results["sizes"]["model_bytes"] == sum(tensor.nbytes for tensor in stored.values())
    assert quantized or 0.595 <= results["sizes"]["retention"] <= 0.6
    assert type(loaded).__name__ == type(dense).__name__

    targets = find_structure(dense, embeddings=quantized).targets
    taken = {name for t in targets for name in (t.expert_group, f"{t.name}.weight", f"{t.tied}.weight")}
    kept = {name: tensor for name, tensor in dense.state_dict().items() if name not in taken}
    torch.testing.assert_close({name: loaded.state_dict()[name] for name in kept}, kept, rtol=0, atol=0)
    assert not any(name.endswith(".gate") or "router" in name for name in tiny.ranks_of(run))
    assert not any(tensor.ndim == 3 and "expert" in name for name, tensor in kept.items())
    assert bool(results["expert_tokens"]) == (family in families.EXPERTS or "moe" in family)

    close = {"atol": 2e-3, "rtol": 1e-3}
    loaded.save_pretrained(tmp_path / "again")
    tiny.zssvd(
        "export",
        f"--ckpt_path={run}/checkpoints/iteration-00{results['exported_iteration']}.ckpt",
        f"--output={tmp_path}/stock",
        "--dense",
    )
    stock = type(dense).from_pretrained(tmp_path / "stock")
    for other in (zssvd_pl.load(tmp_path / "again", exact=True), stock):
        torch.testing.assert_close(other(IDS).logits, loaded(IDS).logits, **close)
    greedy = {"attention_mask": torch.ones_like(IDS), "min_new_tokens": 3, "max_new_tokens": 3, "pad_token_id": 1}
    assert torch.equal(loaded.generate(IDS, **greedy), stock.generate(IDS, **greedy))
    with pytest.raises(RuntimeError):
        type(dense).from_pretrained(run / "model")

    if family in families.VISION:
        assert json.loads((run / "model/preprocessor_config.json").read_text()) == {"size": 8}
        one, other = (families.about_an_image(family, seed) for seed in (0, 1))
        for kind in (transformers.AutoModelForImageTextToText, transformers.AutoModelForCausalLM):
            model = kind.from_pretrained(run / "model", trust_remote_code=True, exact=True)
            torch.testing.assert_close(model(**one).logits, stock(**one).logits, **close)
        assert not torch.allclose(model(**one).logits[0, -1], model(**other).logits[0, -1], atol=1e-3)
        assert torch.equal(model.generate(**one, max_new_tokens=2), stock.generate(**one, max_new_tokens=2))
