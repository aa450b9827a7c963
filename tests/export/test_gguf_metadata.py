"""What a GGUF file and its Modelfile say of a source's tokenizer, card and sampling."""

import json
import re

import gguf
import pytest
import tokenizers
import torch
import transformers
from tokenizers.processors import TemplateProcessing

import zssvd_pl
from tests import tiny
from tests.export import chat_templates, ggufs

Q8 = ["--config=gguf", "--model.retention=null", "--model.storage.quantizers=Q8_0", "--trainer.max_epochs=0"]
Q8 += ["--data.calibration_windows=4", "--data.generated_share=0", "--data.evaluation=[]"]


@pytest.fixture
def written(tmp_path):
    """Gives the header, the Modelfile and the notices of a source with these further files."""

    def write(tokenizer=None, files=None, name="source", **config):
        source = tmp_path / name
        tiny.make_model(vocab_size=ggufs.VOCABULARY + 16, **config).save_pretrained(source)
        (tokenizer or ggufs.make_tokenizer()).save_pretrained(source)
        for file, content in (files or {}).items():
            (source / file).write_text(content if isinstance(content, str) else json.dumps(content))
        notices = ggufs.write_dense(source, tmp_path / "model.gguf")
        found = {
            key.removeprefix("tokenizer.ggml."): value for key, value in ggufs.header(tmp_path / "model.gguf").items()
        }
        return found, (tmp_path / "Modelfile").read_text(), " ".join(notices)

    return write


def test_the_splitting_rule_is_the_published_one_whatever_the_class(written):
    config = {"tokenizer_class": "GPT2Tokenizer", "eos_token": "</s>", "bos_token": "<s>", "unk_token": "<s>"}
    assert written(ggufs.make_tokenizer("smollm"), {"tokenizer_config.json": config})[0]["pre"] == "smollm"


@pytest.mark.parametrize(
    ("family", "strays"),
    [("llama", {"n_inner": None}), ("gpt2", {"intermediate_size": 7, "head_dim": 7, "num_key_value_heads": 1})],
)
def test_another_familys_keys_in_the_config_change_nothing(family, strays, written):
    assert written(architecture=family, **strays)[0] == written(architecture=family)[0]


def test_the_config_names_a_bos_that_the_tokenizer_lacks(written):
    (tokenizer := ggufs.make_tokenizer()).bos_token = None
    found = written(tokenizer, bos_token_id=7)[0]
    assert (found["bos_token_id"], found["add_bos_token"]) == (7, False)


def test_what_is_put_around_a_text_need_not_be_the_bos_and_the_eos(written):
    (tokenizer := ggufs.make_tokenizer()).add_special_tokens({"bos_token": "<|begin|>", "eos_token": "<|over|>"})
    tokenizer.backend_tokenizer.post_processor = TemplateProcessing("<s> $A </s>", None, [("<s>", 0), ("</s>", 1)])
    found = written(tokenizer)[0]
    assert [found[f"{key}_token_id"] for key in ("bos", "eos", "eot")] == [0, 1, tokenizer.eos_token_id]
    assert found["add_bos_token"] and found["add_eos_token"]


def test_stops_beyond_the_files_keys_are_in_the_modelfile_and_a_notice(written):
    (tokenizer := ggufs.make_tokenizer()).add_tokens(stops := [f"<|{n}|>" for n in range(6)], special_tokens=True)
    generation = {"eos_token_id": tokenizer.convert_tokens_to_ids(stops)}
    _, modelfile, notices = written(tokenizer, {"generation_config.json": generation})
    assert re.findall('PARAMETER stop "(.*)"', modelfile) == ["</s>", *stops] and "stop tokens <|5|>," in notices


def test_sampling_defaults_are_only_those_that_the_source_sets(written):
    generation = {"do_sample": True, "temperature": 0.5, "top_k": 20, "repetition_penalty": 1.25}
    found, modelfile, _ = written(files={"generation_config.json": generation})
    stated = {key.rpartition(".")[2]: value for key, value in found.items() if ".sampling." in key}
    assert stated == {"temp": 0.5, "top_k": 20, "penalty_repeat": 1.25}
    assert modelfile.endswith("PARAMETER temperature 0.5\nPARAMETER top_k 20\nPARAMETER repeat_penalty 1.25\n")


def test_a_template_in_a_file_of_its_own_and_one_that_old_ollamas_cannot_have(written):
    (tokenizer := ggufs.make_tokenizer()).chat_template = None
    found, modelfile, notices = written(tokenizer, {"chat_template.json": {"chat_template": chat_templates.NUMBERED}})
    assert found["tokenizer.chat_template"] == chat_templates.NUMBERED
    assert "TEMPLATE" not in modelfile and "Ollama 0.30" in modelfile and "Ollama 0.30" in notices


@pytest.mark.parametrize(
    "card", ["license: [mit, gpl]\nlanguage: [no, en]\ntags: [1, {a: b}]\nname: {a: b}\nbase_model: [[x]]", "- [", "a"]
)
def test_any_card_gives_a_file(written, card):
    found = written(files={"README.md": f"---\n{card}\n---\n"}, name="Acorn-Chat")[0]
    assert found["general.name"] == "Acorn Chat" and found["general.size_label"] == "43K"
    if "mit" in card:
        assert [found[f"general.{key}"] for key in ("license", "languages", "tags")] == ["mit,gpl", ["no", "en"], ["1"]]


def test_the_name_says_phi_3_only_if_the_tokenizer_strips_as_that_does(written):
    assert not re.search("phi-?3", written(name="my-phi3")[0]["general.name"].lower())
    (tokenizer := ggufs.make_tokenizer()).add_tokens(tokenizers.AddedToken("<|a|>", rstrip=True), special_tokens=True)
    assert "keeps the spaces" in written(tokenizer)[2]


def test_a_source_with_only_sentencepieces_own_file(tmp_path):
    ggufs.make_model("llama").save_pretrained(tmp_path)
    ggufs.save_sentencepiece(tmp_path)
    (tmp_path / "tokenizer.json").unlink()
    ggufs.write_dense(tmp_path, tmp_path / "model.gguf")
    pieces = transformers.AutoTokenizer.from_pretrained(tmp_path).convert_ids_to_tokens(range(ggufs.VOCABULARY))
    assert ggufs.header(tmp_path / "model.gguf")["tokenizer.ggml.tokens"][: ggufs.VOCABULARY] == pieces


def test_a_head_of_its_own_is_kept_though_the_config_ties_it_and_the_blocks_name_the_type(fit, tmp_path):
    model = tiny.make_model(vocab_size=2000, intermediate_size=64, tie_word_embeddings=False)
    model.config.tie_word_embeddings = True
    model.save_pretrained(tmp_path / "source"), ggufs.make_tokenizer().save_pretrained(tmp_path / "source")
    run = fit(*Q8, f"--model.name_or_path={tmp_path}/source", "--model.target_bytes=450kB")
    assert "output.weight" in {tensor.name for tensor in gguf.GGUFReader(run / "model.gguf").tensors}
    assert (run / "model.gguf").stat().st_size == tiny.results_of(run)["sizes"]["model_bytes"]
    assert ggufs.header(run / "model.gguf")["general.file_type"] == gguf.LlamaFileType.MOSTLY_Q8_0
    with torch.no_grad():
        found, right = (one(tiny.SAMPLE_IDS).logits for one in (zssvd_pl.load(run / "model"), model))
    assert (found - right).norm() < 0.03 * right.norm()
