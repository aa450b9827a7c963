import gguf
import pytest
import tokenizers
import torch

import zssvd_pl
from tests import tiny


def write_gguf(path, model):
    config, writer = model.config, gguf.GGUFWriter(path, "qwen2")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    tokens = ["<s>", "</s>", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()), *(f"~{c}" for c in "abcdef")]
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(tokens)
    writer.add_token_types([3, 3] + [1] * (len(tokens) - 2))
    writer.add_token_merges([f"~ {c}" for c in "abcdef"])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(1)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.QWEN2, config.num_hidden_layers)
    for name, tensor in model.state_dict().items():
        writer.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), tensor.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def test_a_gguf_file_becomes_a_plain_bfloat16_model(fit, tmp_path):
    model = tiny.make_model("qwen2", initializer_range=0.2)
    write_gguf(tmp_path / "tiny.gguf", model)
    run = fit(f"--model.name_or_path={tmp_path / 'tiny.gguf'}", "--trainer.max_epochs=0")
    loaded = zssvd_pl.load(run / "model")
    assert torch.equal(loaded.lm_head.weight, model.lm_head.weight.bfloat16())
    assert tiny.results_of(run)["dense"]["other"] == pytest.approx(tiny.plain_perplexity(model), rel=0.02)


def test_a_folder_that_lacks_its_tokenizer_or_weights(fit, refused, trained, tokenizer, tmp_path):
    trained.save_pretrained(tmp_path / "partial", state_dict={"model.norm.weight": trained.model.norm.weight})
    assert "tokenizer" in refused(fit, f"--model.name_or_path={tmp_path / 'partial'}")
    tokenizer.save_pretrained(tmp_path / "partial")
    assert "lacks" in refused(fit, f"--model.name_or_path={tmp_path / 'partial'}")
