"""Our files in the real llama.cpp, through llama-cpp-python."""

import dataclasses

import gguf
import pytest
import torch
from tokenizers import AddedToken
from transformers import AutoTokenizer

import zssvd_pl
from benchmarks.models import GPT2, SMOLLM2
from tests import tiny
from tests.export import ggufs
from tests.export.ggufs import dense_file
from tests.model import families
from tests.tiers import tiered
from zssvd_pl.export.gguf import tokenizer as rules
from zssvd_pl.model.source.gguf.architectures import ARCHITECTURES
from zssvd_pl.portable.families_zssvd import FAMILIES

pytestmark = pytest.mark.slow
IDS = torch.randint(3, 250, (1, 40), generator=torch.Generator().manual_seed(0))
F32 = gguf.GGMLQuantizationType.F32


@pytest.fixture(scope="module")
def llama():
    import llama_cpp  # `make test-slow` builds it

    return lambda file, **options: llama_cpp.Llama(
        str(file), n_ctx=64, n_threads=1, n_threads_batch=1, verbose=False, **options
    )


@torch.no_grad()
def distance(llama, file, model):
    """With a cache in float32, as one in 16 bits can turn a router's near tie, which moves all later tokens."""
    theirs = llama(file, logits_all=True, type_k=F32, type_v=F32)
    theirs.eval(IDS[0].tolist())
    model.set_attn_implementation("eager")
    ours = model(IDS).logits[0]
    return (torch.tensor(theirs.scores[: IDS.shape[1]]) - ours).norm(dim=1).median() / ours.norm(dim=1).median()


def compressed(model, folder, types, **size):
    options = {"seq_len": 32, "calibration_windows": 8, "batch_size": 4, "generated_share": 0, "save_statistics": False}
    options |= {"storage": zssvd_pl.GGUF(types, annealing=32), "prompts": [], "output_dir": folder}
    return zssvd_pl.compress(model, ggufs.make_tokenizer(), [tiny.TEXT], recipe="gguf", **options, **size)


@pytest.mark.parametrize("name", tiered(ggufs.MODELS, ci=["llama 3", "qwen3_moe", "gemma3_text", "phi3", "gpt2"]))
def test_every_family_gives_our_logits(name, llama, tmp_path):
    """llama.cpp rounds the inputs of quantized products to 8 bits, so the sharp test is of the file unpacked."""
    model = ggufs.make_model(name)
    assert distance(llama, dense_file(model, ggufs.make_tokenizer(), tmp_path), model) < 5e-3
    size = int(0.75 * model.num_parameters()) + 40_000
    small = compressed(model, tmp_path, "Q4_0, Q5_1, Q8_0", target_bytes=size)
    assert (tmp_path / "model.gguf").stat().st_size <= size
    assert distance(llama, ggufs.rewritten(tmp_path / "model.gguf", tmp_path / "plain.gguf", unpack=True), small) < 5e-3
    assert distance(llama, tmp_path / "model.gguf", small) < distance(llama, tmp_path / "model.gguf", model) / 2


def test_no_family_is_left_out():
    assert {name.split()[0] for name in ggufs.MODELS} == {name for name, family in FAMILIES.items() if family.gguf}


def test_a_model_that_also_sees_gives_its_language_model(llama, tmp_path):
    model = families.make("gemma3")
    text = model.config.text_config.to_dict() | ggufs.MODELS["gemma3_text"] | {"layer_types": None}
    model = type(model)(type(model.config)(**model.config.to_dict() | {"text_config": text})).eval()
    with pytest.raises(zssvd_pl.ZSSVDError, match="accept vision"):
        compressed(model, tmp_path, "Q8_0", bits_per_weight=9, iterations=0)
    small = compressed(model, tmp_path, "Q8_0", bits_per_weight=9, iterations=0, accept="vision")
    assert distance(llama, tmp_path / "model.gguf", small) < 0.05


@pytest.mark.parametrize("kind", [*zssvd_pl.GGUF().offered(), "Q2_0"])
def test_every_type_gives_our_logits(kind, llama, tmp_path):
    model = tiny.make_model("mistral", **ggufs.MODELS["mistral"] | {"num_hidden_layers": 1})
    small = compressed(model, tmp_path, kind, bits_per_weight=9, iterations=0, include=["v_proj"])
    assert distance(llama, tmp_path / "model.gguf", small) < 0.015


def test_a_wrong_permutation_is_caught(llama, tmp_path, monkeypatch):
    for name in ("llama", "qwen3"):
        wrong = dataclasses.replace(ARCHITECTURES[name], interleaved=not ARCHITECTURES[name].interleaved)
        monkeypatch.setitem(ARCHITECTURES, name, wrong)
        model = ggufs.make_model(name)
        assert distance(llama, dense_file(model, ggufs.make_tokenizer(), tmp_path), model) > 0.1


def same_ids(llama, tokenizer, folder):
    model = tiny.make_model(vocab_size=len(tokenizer) + 3)
    theirs, texts = (
        llama(dense_file(model, tokenizer, folder), vocab_only=True),
        [*ggufs.AWKWARD, tiny.OTHER_TEXT[:2000]],
    )
    return [theirs.tokenize(text.encode(), special=True) for text in texts] == tokenizer(texts).input_ids


@pytest.mark.parametrize("kind", ggufs.KINDS)
def test_token_ids_are_the_sources(kind, llama, tmp_path):
    assert same_ids(llama, ggufs.make_tokenizer(kind), tmp_path)


@pytest.mark.parametrize("name", [GPT2, SMOLLM2])
def test_token_ids_of_real_tokenizers(name, download, llama, tmp_path):
    assert same_ids(llama, AutoTokenizer.from_pretrained(download(name)), tmp_path)


@pytest.mark.parametrize(
    ("kind", "wrong"), [("gpt-2", "smollm"), ("qwen2", "dbrx"), ("dbrx", "gpt-2"), ("gpt-4o", "dbrx")]
)
def test_a_wrong_splitting_rule_is_caught(kind, wrong, llama, tmp_path, monkeypatch):
    monkeypatch.setattr(rules, "_rule", lambda *_: wrong)
    assert not same_ids(llama, ggufs.make_tokenizer(kind), tmp_path)


def test_spaces_after_special_tokens_and_added_spaces_are_read_as_transformers_does(llama, tmp_path):
    tokenizer = ggufs.make_tokenizer("sentencepiece without a prefix")
    marks = [AddedToken(token, rstrip=True, special=True, normalized=False) for token in ("</s>", "<|user|>")]
    tokenizer.add_tokens(["<|endoftext|>", *marks], special_tokens=True)
    tokenizer.add_tokens(["\u2581" * 9])
    theirs = llama(dense_file(tiny.make_model(vocab_size=len(tokenizer)), tokenizer, tmp_path), vocab_only=True)
    for text in ("<|user|>\n  the", "a" + " " * 9 + "b"):
        assert theirs.tokenize(text.encode(), special=True) == tokenizer(text).input_ids


def test_llama_cpp_stops_at_every_stop_token(llama, tmp_path):
    import llama_cpp

    tokenizer, stops = ggufs.make_tokenizer(), ["<|im_end|>", "<|eom_id|>", *(f"<|stop {n}|>" for n in range(5))]
    tokenizer.add_tokens(stops, special_tokens=True)
    model = tiny.make_model(vocab_size=len(tokenizer))
    model.generation_config.eos_token_id = ids = tokenizer.convert_tokens_to_ids(stops)
    theirs = llama(dense_file(model, tokenizer, tmp_path), vocab_only=True)
    ends = [n for n in range(len(tokenizer)) if llama_cpp.llama_vocab_is_eog(theirs._model.vocab, n)]
    assert ends == [tokenizer.eos_token_id, *ids]
