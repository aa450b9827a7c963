"""Our GGUF files against those that llama.cpp's own converter writes of the same source."""

import functools
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import gguf
import numpy as np
import pytest
import transformers

from benchmarks.models import GPT2, SMOLLM2
from tests.export import ggufs

pytestmark = pytest.mark.slow
CONVERTER = Path(sys.prefix, "converter/convert_hf_to_gguf.py")  # `make test-slow` fetches it
# It reads tokenizer.json as it is, as the version of transformers that it pins would.
CONVERT = """
import runpy, sys, transformers
transformers.AutoTokenizer.from_pretrained = transformers.PreTrainedTokenizerFast.from_pretrained
converter, *sources = sys.argv[1:]
sys.path.insert(0, converter.rpartition("/")[0])
for source in sources:
    sys.argv[1:] = [source, "--outtype", "bf16", "--outfile", f"{source}/theirs.gguf"]
    runpy.run_path(converter, run_name="__main__")
"""
CARD = """---
license: other
license_name: acorn
base_model: [acme/Acorn-1B]
datasets: [acme/leaves]
tags: [chat, small]
language: [en, de]
pipeline_tag: text-generation
---
"""
SAMPLING = {"do_sample": True, "temperature": 0.6, "top_k": 20, "top_p": 0.9, "min_p": 0.05, "repetition_penalty": 1.1}

# All that we mean to differ in. docs/gguf.md has the same list.
ONLY_OURS = [
    # Settings that the converter leaves to llama.cpp's defaults in some families. We always state them.
    r"\w+\.(vocab_size|rope\.(dimension_count|freq_base)|attention\.(head_count_kv|key_length|value_length))",
    # The same for what the tokenizer adds to a text, which we find by trying it.
    r"tokenizer\.ggml\.add_(bos_token|eos_token|space_prefix)",
    # Tokens that only the tokenizer's class names, and no file.
    r"tokenizer\.ggml\.(unknown|padding)_token_id",
    # Stop tokens that only generation_config.json names, at which the converter's file would not stop.
    r"tokenizer\.ggml\.(eot|eom|fim_pad|fim_rep|fim_sep)_token_id",
]
ONLY_THEIRS = [r"tokenizer\.ggml\.add_sep_token"]  # for pairs of texts, which a causal model never gets


def save_source(name, folder, download):
    """With a real tokenizer, or one that SentencePiece has trained where the converter insists on that."""
    if name in ("llama", "gpt2") or "qwen" in name:
        real = download(SMOLLM2 if name == "llama" else GPT2)
        ends = {} if name == "llama" else {"bos_token_id": 50256, "eos_token_id": 50256}
        model = ggufs.make_model(
            name, vocab_size=49152 if name == "llama" else 50304, hidden_size=32, n_inner=None, **ends
        )
        model.bfloat16().save_pretrained(folder)
        for file in ("tokenizer.json", "tokenizer_config.json"):
            shutil.copyfile(transformers.utils.cached_file(real, file), folder / file)
    else:
        ggufs.make_model(name).bfloat16().save_pretrained(folder)
        ggufs.save_sentencepiece(folder, "GemmaTokenizer" if "gemma" in name else "LlamaTokenizer")
    if name == "gpt2":
        edit(folder / "config.json", n_ctx=128)  # as published
    edit(folder / "generation_config.json", eos_token_id=None, **SAMPLING)
    (folder / "README.md").write_text(CARD)


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def unlisted(keys, patterns):
    return sorted(key for key in keys if not any(re.fullmatch(pattern, key) for pattern in patterns))


def differences(ours, theirs):
    yield from unlisted(ours.fields.keys() - theirs.fields.keys(), ONLY_OURS)
    yield from unlisted(theirs.fields.keys() - ours.fields.keys(), ONLY_THEIRS)
    for key in ours.fields.keys() & theirs.fields.keys() - {"GGUF.kv_count"}:
        found, right = (file.fields[key].contents() for file in (ours, theirs))
        if key == "tokenizer.ggml.scores":  # no score of a token that never merges is read
            merging = np.array(theirs.fields["tokenizer.ggml.token_type"].contents()) == gguf.TokenType.NORMAL
            found, right = (np.array(scores)[merging].tolist() for scores in (found, right))
        if key == "tokenizer.ggml.token_type" and ours.fields["general.architecture"].contents() == "phi3":
            # For Phi-3 alone the converter calls <unk> a control token. llama.cpp treats both kinds as special.
            found = [gguf.TokenType.CONTROL if kind == gguf.TokenType.UNKNOWN else kind for kind in found]
        if found != right or ours.fields[key].types != theirs.fields[key].types:
            yield f"{key}: {str(found)[:80]}, not {str(right)[:80]}"
    found, right = ({tensor.name: tensor for tensor in file.tensors} for file in (ours, theirs))
    yield from found.keys() ^ right.keys()
    for name in found.keys() & right.keys():
        computed = 1e-6 if name == "rope_freqs.weight" else 0
        alike = found[name].tensor_type == right[name].tensor_type and found[name].data.shape == right[name].data.shape
        if not (alike and np.allclose(found[name].data, right[name].data, rtol=computed, atol=0)):
            yield name


@pytest.mark.release
def test_every_key_and_every_tensor_is_the_converters_in_every_family(download, tmp_path):
    sources, download = {name: tmp_path / name / "Acorn-Chat-v2" for name in ggufs.MODELS}, functools.cache(download)
    for name, source in sources.items():
        save_source(name, source, download)
        ggufs.write_dense(source, source / "ours.gguf")
    done = subprocess.run([sys.executable, "-c", CONVERT, CONVERTER, *sources.values()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    found = [
        f"{name}: {difference}"
        for name, source in sources.items()
        for difference in differences(*(gguf.GGUFReader(source / f"{who}.gguf") for who in ("ours", "theirs")))
    ]
    assert not found, "\n".join(found)
