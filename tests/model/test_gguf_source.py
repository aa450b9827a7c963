"""A .gguf source is read whole and right."""

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.export import ggufs
from zssvd_pl.model.folder import load_model, load_tokenizer
from zssvd_pl.model.source.dense import SourceModel

IDS = torch.arange(300, 340)[None]
_LLAMA_3 = ggufs.MODELS["llama 3"]["rope_parameters"]
_PARTIAL = {"partial_rotary_factor": 0.5, "rope_parameters": {"rope_type": "default", "rope_theta": 1e4}}
_LINEAR = {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6}
_TWO_ROPES = {"full_attention": _LINEAR, "sliding_attention": {"rope_type": "default", "rope_theta": 500.0}}
CASES = [
    *((name, {}) for name in ggufs.MODELS),
    ("llama 3", {"rope_parameters": _LLAMA_3 | {"low_freq_factor": 1.5, "original_max_position_embeddings": 100}}),
    ("qwen3", {"head_dim": 32}),
    ("phi3", _PARTIAL),
    ("gemma3_text", {"rope_parameters": _TWO_ROPES}),
]


@pytest.mark.parametrize(("name", "changes"), CASES, ids=[f"{name} {' '.join(changes)}" for name, changes in CASES])
@torch.no_grad()
def test_every_family_from_split_files(name, changes, tmp_path):
    """The files are those that llama.cpp's converter writes, and that llama.cpp runs, as other tests show."""
    model = ggufs.make_model(name, **changes)
    file = ggufs.dense_file(model, ggufs.make_tokenizer(), tmp_path)
    ggufs.rewritten(file, tmp_path / "parts/model.gguf", split_max_tensors=5)
    read = load_model(str(max((tmp_path / "parts").iterdir())))
    for one in (model, read):
        one.set_attn_implementation("eager")
    torch.testing.assert_close(read(IDS).logits, model(IDS).logits, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ggufs.KINDS)
def test_text_is_split_as_the_file_says_also_in_the_export(kind, tmp_path):
    tokenizer, texts = ggufs.make_tokenizer(kind), [*ggufs.AWKWARD, tiny.OTHER_TEXT[:2000]]
    source = SourceModel(str(ggufs.dense_file(tiny.make_model(vocab_size=len(tokenizer)), tokenizer, tmp_path)))
    source.config.save_pretrained(tmp_path / "export"), source.save_companions(tmp_path / "export")
    for read in (source.tokenizer, load_tokenizer(str(tmp_path / "export"))):
        assert read(texts).input_ids == tokenizer(texts).input_ids and read.chat_template == tiny.CHAT_TEMPLATE


def test_a_file_that_cannot_be_read_whole_is_refused(tmp_path):
    file = ggufs.dense_file(ggufs.make_model("llama"), ggufs.make_tokenizer(), tmp_path)
    more = ggufs.rewritten(file, tmp_path / "more/a.gguf", extra={"blk.0.attn_q_norm.weight": torch.ones(64)})
    first = ggufs.rewritten(file, tmp_path / "parts/a.gguf", split_max_tensors=5)
    renamed = first.with_name("b.gguf")
    renamed.write_bytes(first.read_bytes())
    max(first.parent.glob("a*")).unlink()
    file.write_bytes(file.read_bytes()[:-999])
    for path, words in {
        more: "no place for blk.0.attn_q_norm",
        first: "missing",
        renamed: "split",
        file: "damaged",
    }.items():
        with pytest.raises(zssvd_pl.ZSSVDError, match=words):
            load_model(str(path))
