"""Tiny models whose widths suit llama.cpp, and tokenizers of each kind that it knows."""

import io
import json
from contextlib import closing

import gguf
import sentencepiece
import tokenizers
import transformers
from tokenizers import Regex, normalizers, pre_tokenizers

from tests import tiny
from tests.model import families
from zssvd_pl.compression.plan.formats import FormatOptions
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.export.base import Compressed
from zssvd_pl.export.gguf.exporter import GGUFFile
from zssvd_pl.model.source.dense import SourceModel

AWKWARD = [
    "In 2024, 1234567 people paid $3.14159 (that's 100%).",
    "I'm sure they'd've said WE'LL go, but it's John's CamelCaseName.",
    "a  b   c    d\n\n\n  e \t\tf   ",
    "def f(x):\n    return {'k': x[0] ** 2}  # ok/done\r\n\r\n",
    "你好，世界。这是一个测试 123",  # noqa: RUF001
    "Emoji: 😀👍🏽 👨‍👩‍👧, naïve café",
]
TRAINING = [tiny.TEXT[:6000], *AWKWARD * 40]
VOCABULARY = 640
# As their publishers' tokenizer.json files have them.
LLAMA_3 = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
TEKKEN = r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
PHI_4 = r"[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]*[\p{Ll}\p{Lm}\p{Lo}\p{M}]+(?i:'s|'t|'re|'ve|'m|'ll|'d)?|[^\r\n\p{L}\p{N}]?[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]+[\p{Ll}\p{Lm}\p{Lo}\p{M}]*(?i:'s|'t|'re|'ve|'m|'ll|'d)?|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+"  # noqa: E501
BYTE_LEVEL = {  # the first step, whether GPT-2's follows, and whether merges are ignored
    "gpt-2": (None, True, False),
    "smollm": (pre_tokenizers.Digits(individual_digits=True), True, False),
    "llama-bpe": (pre_tokenizers.Split(Regex(LLAMA_3), "isolated"), False, True),
    "dbrx": (pre_tokenizers.Split(Regex(LLAMA_3), "removed", invert=True), False, False),
    "qwen2": (pre_tokenizers.Split(Regex(LLAMA_3.replace("{1,3}", "")), "isolated"), False, False),
    "tekken": (pre_tokenizers.Split(Regex(TEKKEN), "isolated"), False, True),
    "gpt-4o": (pre_tokenizers.Split(Regex(PHI_4), "removed", invert=True), False, False),
}
KINDS = [*BYTE_LEVEL, "sentencepiece", "sentencepiece without a prefix"]

_WIDE = {"vocab_size": VOCABULARY + 8, "hidden_size": 256, "num_attention_heads": 4, "initializer_range": 0.06}
_GATED = {**_WIDE, "intermediate_size": 96}
_GEMMA = {**_GATED, "head_dim": 32, "query_pre_attn_scalar": 32, "sliding_window": 8}
_LLAMA_3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
_LONG = {"rope_type": "longrope", "short_factor": [1 + i / 4 for i in range(32)], "long_factor": [9.0] * 32}
_ORIGINAL = {"rope_theta": 1e4, "original_max_position_embeddings": 16}
MODELS = {
    "llama": {**_GATED, "attention_bias": True, "mlp_bias": True},
    "llama 3": {**_GATED, "tie_word_embeddings": False, "rope_parameters": _LLAMA_3 | _ORIGINAL},
    "mistral": {**_GATED, "sliding_window": None, "head_dim": 32},
    "mixtral": _GATED,
    "qwen2": {**_GATED, "rope_parameters": {"rope_type": "yarn", "factor": 8.0} | _ORIGINAL},
    "qwen3": _GATED,
    "qwen3_moe": {**_GATED, "moe_intermediate_size": 64, "norm_topk_prob": True},
    "gemma2": {**_GEMMA, "final_logit_softcapping": 3.0},
    "gemma3_text": {**_GEMMA, "num_hidden_layers": 6},
    "phi3": {
        **_GATED,
        "max_position_embeddings": 1024,
        "original_max_position_embeddings": 512,
        "rope_parameters": _LONG,
    },
    "gpt2": {**_WIDE, "n_inner": 96},
}


def make_model(name, **changes):
    """With norms that differ from channel to channel, so that a lost one shows."""
    kind = name.split()[0]
    model = (tiny.make_model if kind in tiny.ARCHITECTURES else families.make)(kind, **MODELS[name] | changes)
    for name, weight in model.named_parameters():
        if weight.ndim > 1:
            weight.data.normal_(std=0.06)
        elif name.endswith("weight"):
            weight.data.uniform_(0.3, 1.5)
    return model


def make_tokenizer(kind="gpt-2"):
    """Trained without splitting, so that its merges cross every border that a rule draws."""
    core, special = tokenizers.Tokenizer(tokenizers.models.BPE()), ["<s>", "</s>"]
    if kind in BYTE_LEVEL:
        first, usual, whole_words = BYTE_LEVEL[kind]
        core.pre_tokenizer, alphabet = (
            pre_tokenizers.ByteLevel(False, use_regex=False),
            pre_tokenizers.ByteLevel.alphabet(),
        )
        settings = {"vocab_size": VOCABULARY, "initial_alphabet": alphabet, "max_token_length": 6}
        core.train_from_iterator(TRAINING, tokenizers.trainers.BpeTrainer(special_tokens=special, **settings))
        core.pre_tokenizer = pre_tokenizers.Sequence(
            [*filter(None, [first]), pre_tokenizers.ByteLevel(False, use_regex=usual)]
        )
        core.decoder, core.model.ignore_merges = tokenizers.decoders.ByteLevel(), whole_words
    else:
        core = _sentencepiece(special, prefix=kind == "sentencepiece")
    if kind != "gpt-2":
        core.post_processor = tokenizers.processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    names = {"bos_token": "<s>", "eos_token": "</s>", "chat_template": tiny.CHAT_TEMPLATE}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, **names)


def _sentencepiece(special, prefix):
    """As transformers converts one: any two tokens that join into a third are a merge, in that one's order."""
    steps = normalizers.Sequence([*([normalizers.Prepend("▁")] if prefix else []), normalizers.Replace(" ", "▁")])
    trained = tokenizers.Tokenizer(tokenizers.models.BPE())
    trained.normalizer = steps
    trained.train_from_iterator(
        TRAINING, tokenizers.trainers.BpeTrainer(vocab_size=380, limit_alphabet=70, max_token_length=6)
    )
    pieces = sorted(own := json.loads(trained.to_str())["model"]["vocab"], key=own.get)
    tokens = [*special, "<unk>", *(f"<0x{byte:02X}>" for byte in range(256)), *pieces]
    merges = [(p[:cut], p[cut:]) for p in pieces for cut in range(1, len(p)) if p[:cut] in own and p[cut:] in own]
    model = tokenizers.models.BPE(
        {token: i for i, token in enumerate(tokens)}, merges, unk_token="<unk>", byte_fallback=True
    )
    core = tokenizers.Tokenizer(model)
    core.normalizer = steps
    core.add_special_tokens([*special, "<unk>"])
    return core


def save_sentencepiece(folder, kind="LlamaTokenizer"):
    """One that SentencePiece itself has trained, saved as publishers do: with its own file beside tokenizer.json."""
    model, gemma = io.BytesIO(), kind == "GemmaTokenizer"
    settings = {"vocab_size": VOCABULARY, "model_type": "bpe", "byte_fallback": True, "minloglevel": 2}
    settings |= {
        "normalization_rule_name": "identity",
        "remove_extra_whitespaces": False,
        "add_dummy_prefix": not gemma,
    }
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(tiny.TEXT.splitlines()), model_writer=model, **settings
    )
    folder.mkdir(exist_ok=True)
    (folder / "tokenizer.model").write_bytes(model.getvalue())
    names = {"bos_token": "<s>", "eos_token": "</s>", "pad_token": None, "mask_token": None}
    tokenizer = getattr(transformers, kind).from_pretrained(folder, add_bos_token=True, **names)
    tokenizer.chat_template = tiny.CHAT_TEMPLATE
    tokenizer.save_pretrained(folder)


def write_dense(source, file, **options):
    """Our GGUF file of a folder or a `SourceModel`, with nothing compressed. Gives the exporter's notices."""
    exporter = GGUFFile(
        source if isinstance(source, SourceModel) else SourceModel(str(source)), FormatOptions(**options)
    )
    exporter.check([])
    exporter.write(Compressed(Snapshot({}, {}), {}, 0), file)
    return exporter.notices


def dense_file(model, tokenizer, folder):
    write_dense(SourceModel.holding(model, tokenizer), folder / "dense.gguf")
    return folder / "dense.gguf"


def header(file, prefix=""):
    fields = gguf.GGUFReader(file).fields.items()
    return {key.removeprefix(prefix): field.contents() for key, field in fields if key.startswith(prefix)}


def rewritten(file, path, unpack=False, extra=None, **options):
    """A copy by the `gguf` library: in float32, with further tensors, or split. Gives its first part."""
    reader = gguf.GGUFReader(file)
    path.parent.mkdir(exist_ok=True)
    with closing(gguf.GGUFWriter(path, reader.fields["general.architecture"].contents(), **options)) as writer:
        for key, field in reader.fields.items():
            if not key.startswith(("GGUF.", "general.architecture")):
                writer.add_key_value(
                    key, field.contents(), field.types[0], field.types[-1] if field.types[1:] else None
                )
        for tensor in reader.tensors:
            if unpack:
                writer.add_tensor(tensor.name, gguf.dequantize(tensor.data, tensor.tensor_type))
            else:
                writer.add_tensor(tensor.name, tensor.data, raw_dtype=tensor.tensor_type)
        for name, values in (extra or {}).items():
            writer.add_tensor(name, values.numpy())
        writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file()
    return min(path.parent.glob(f"{path.stem}*.gguf"))
