import copy
import json

import gguf
import peft
import pytest
import tokenizers
import torch
import transformers
from safetensors.torch import save_file

import zssvd_pl
from tests import tiny
from tests.model import families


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


ONE_SHOT = ["--trainer.max_epochs=0", "--data.calibration_windows=8"]
SMALL = {"iterations": 0, "seq_len": 8, "calibration_windows": 2, "held_back_windows": 1}


def rewritten(model, tokenizer, folder, change, **config):
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    save_file(change({k: v.clone() for k, v in tiny.tensors_of(folder).items()}), folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | config))
    return f"--model.name_or_path={folder}"


def test_tensors_that_the_architecture_has_no_place_for_are_kept(fit, trained, tokenizer, tmp_path):
    extra = {"mtp.head.weight": torch.randn(9, 32)}
    run = fit(rewritten(trained, tokenizer, tmp_path / "source", lambda tensors: tensors | extra), *ONE_SHOT)
    stored = tiny.tensors_of(run / "model")
    assert torch.equal(stored["mtp.head.weight"], extra["mtp.head.weight"])
    assert tiny.results_of(run)["sizes"]["model_bytes"] == sum(tensor.nbytes for tensor in stored.values())
    assert tiny.plain_perplexity(zssvd_pl.load(run / "model")) == pytest.approx(tiny.perplexities(run)[0], rel=1e-4)


def test_an_fp8_source_is_dequantized(fit, trained, tokenizer, tmp_path):
    plain = copy.deepcopy(trained).bfloat16()

    def quantized(tensors):
        for name in [name for name in tensors if "_proj" in name]:
            codes = (64 * tensors[name].float()).to(torch.float8_e4m3fn)
            scales = torch.full((len(codes) // 16, codes.shape[1] // 16), 1 / 64)
            tensors |= {name: codes, f"{name}_scale_inv": scales}
            plain.get_parameter(name).data = codes.bfloat16() / 64
        return tensors

    settings = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [16, 16]}
    run = fit(rewritten(plain, tokenizer, tmp_path / "fp8", quantized, quantization_config=settings), *ONE_SHOT)
    results, loaded = tiny.results_of(run), zssvd_pl.load(run / "model")
    assert results["dense"]["other"] == pytest.approx(tiny.plain_perplexity(plain.float()), rel=0.01)
    assert results["sizes"]["quantized_source_bytes"] == (tmp_path / "fp8/model.safetensors").stat().st_size
    assert "quantized with fp8" in results["notices"][0]
    assert loaded.dtype == torch.bfloat16 and not hasattr(loaded.config, "quantization_config")
    assert not any("scale_inv" in name for name in tiny.tensors_of(run / "model"))


def test_an_mxfp4_source_is_dequantized(fit, tokenizer, tmp_path):
    plain = families.make("gpt_oss", intermediate_size=32).bfloat16()
    levels = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6])

    def quantized(tensors):
        for name in [name for name, tensor in tensors.items() if tensor.ndim == 3]:
            experts, columns, rows = tensors.pop(name).shape
            codes = torch.randint(16, (experts, rows, columns // 32, 32), dtype=torch.uint8)
            tensors[f"{name}_blocks"] = codes[..., ::2] | codes[..., 1::2] << 4
            tensors[f"{name}_scales"] = torch.full(codes.shape[:3], 127 - 4, dtype=torch.uint8)
            values = torch.cat([levels, -levels])[codes.long()].flatten(2) / 16
            plain.get_parameter(name).data = values.mT.contiguous().bfloat16()
        return tensors

    source = rewritten(plain, tokenizer, tmp_path / "mx", quantized, quantization_config={"quant_method": "mxfp4"})
    run = fit(source, *ONE_SHOT)
    assert tiny.results_of(run)["dense"]["other"] == pytest.approx(tiny.plain_perplexity(plain.float()), rel=0.05)
    assert tiny.plain_perplexity(zssvd_pl.load(run / "model").float()) == pytest.approx(
        tiny.perplexities(run)[0], rel=0.05
    )


def test_adapters_in_memory_are_refused_and_a_compiled_model_is_unwrapped(trained, tokenizer):
    adapted = peft.get_peft_model(copy.deepcopy(trained), peft.LoraConfig(target_modules=["q_proj"]))
    for model in (adapted, adapted.get_base_model()):
        with pytest.raises(zssvd_pl.ZSSVDError, match="merge_and_unload"):
            zssvd_pl.compress(model, tokenizer, [tiny.TEXT], **SMALL)
    sources = (torch.compile(trained, backend="eager"), adapted.merge_and_unload(), trained)
    first, *others = (zssvd_pl.compress(model, tokenizer, [tiny.TEXT], **SMALL).state_dict() for model in sources)
    torch.testing.assert_close(others, [first, first])


@pytest.mark.parametrize("added", [0, 8], ids=["plain", "with new tokens"])
def test_an_adapter_is_merged_into_its_base_once(fit, refused, dense_folder, tokenizer, tmp_path, added):
    base = transformers.AutoModelForCausalLM.from_pretrained(dense_folder)
    base.resize_token_embeddings(base.config.vocab_size + added)
    tuned = peft.get_peft_model(base, peft.LoraConfig(target_modules=["v_proj"], init_lora_weights=False))
    for name in ("adapter", "merged"):
        tuned.save_pretrained(tmp_path / name, save_embedding_layers=bool(added))
    (merged := tuned.merge_and_unload()).save_pretrained(tmp_path / "merged")
    tokenizer.save_pretrained(tmp_path / "merged")
    assert "--model.accept adapter" in refused(fit, f"--model.name_or_path={tmp_path}/merged")
    for name in ("adapter", "merged"):
        results = tiny.results_of(
            fit(f"--model.name_or_path={tmp_path / name}", "--model.accept=adapter", *ONE_SHOT, name=f"of {name}")
        )
        assert results["dense"]["other"] == pytest.approx(tiny.plain_perplexity(merged), rel=1e-4)
        assert "merged into" in results["notices"][0]
    (tmp_path / "adapter/adapter_config.json").write_text('{"base_model_name_or_path": "/moved"}')
    assert "set base_model_name_or_path" in refused(fit, f"--model.name_or_path={tmp_path}/adapter")


def test_a_run_says_when_most_of_the_model_stays(fit):
    (notice,) = tiny.results_of(fit(*ONE_SHOT, "--model.include=[self_attn]"))["notices"]
    assert "only 20% of the model" in notice and "--model.include" in notice


def test_a_version_1_checkpoint_of_a_model_that_sees_opens_as_it_was_made(fit, tokenizer, tmp_path):
    families.make("qwen3_5").save_pretrained(tmp_path / "source")
    tokenizer.save_pretrained(tmp_path / "source")
    run = fit(f"--model.name_or_path={tmp_path / 'source'}", "--model.text_only=true", *ONE_SHOT)
    assert "Only the language model" in tiny.results_of(run)["notices"][-1]
    checkpoint = torch.load(run / "checkpoints/last.ckpt", weights_only=True)
    checkpoint["zssvd"]["format_version"] = 1
    del checkpoint["zssvd"]["results"]["settings"]["model"]["text_only"]
    torch.save(checkpoint, tmp_path / "old.ckpt")
    module = zssvd_pl.ZSSVDModule.load_from_checkpoint(tmp_path / "old.ckpt")
    assert tiny.plain_perplexity(module) == pytest.approx(tiny.perplexities(run)[0], rel=1e-4)


def test_a_processor_goes_with_the_export(fit, tmp_path):
    tokenizer, model = tiny.make_tokenizer(), families.make("llava", image_token_index=258)
    tokenizer.add_special_tokens({"extra_special_tokens": ["<image>"]})
    pictures = transformers.CLIPImageProcessorPil(size={"shortest_edge": 8}, crop_size=8)
    options = {"patch_size": 4, "num_additional_image_tokens": 1, "vision_feature_select_strategy": "default"}
    processor = transformers.LlavaProcessor(pictures, tokenizer, chat_template="<image>Look", **options)
    for part in (model, processor):
        part.save_pretrained(tmp_path / "source")
    zssvd_pl.compress(model, processor, [tiny.TEXT], output_dir=tmp_path / "python", **SMALL)
    question = {
        "text": "<image>What is it?",
        "images": torch.full((3, 8, 8), 99).byte().numpy(),
        "return_tensors": "pt",
    }
    for run in (tmp_path / "python", fit(f"--model.name_or_path={tmp_path / 'source'}", *ONE_SHOT)):
        saved = transformers.AutoProcessor.from_pretrained(run / "model", trust_remote_code=True)
        torch.testing.assert_close(dict(saved(**question)), dict(processor(**question)))
        assert saved.chat_template == "<image>Look"
        assert zssvd_pl.load(run / "model")(**saved(**question)).logits.isfinite().all()
