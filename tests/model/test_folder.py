"""The exported folder, in the hands of other tools."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import peft
import pytest
import torch
import transformers
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from zssvd_pl import Factored, Packed, Pivoted, Remapped, ZSSVDError
from zssvd_pl.model.folder import load_model

IDS = tiny.windows_of(tiny.OTHER_TEXT)[:2]
STORAGES = {"factored": Factored(), "pivoted": Pivoted(), "hq": Pivoted(bits=8), "remapped": Remapped()}
STORAGES["packed"] = Packed(group_size=16)


@pytest.fixture(scope="module")
def exports(trained, tokenizer, tmp_path_factory):
    folders = {}
    for name, storage in {**STORAGES, "all dense in 8 bits": Factored(bits=8)}.items():
        run, retention = tmp_path_factory.mktemp("export"), 0.3 if name == "hq" else 0.6
        options = {"seq_len": 32, "calibration_windows": 8, "iterations": 0, "storage": storage, "output_dir": run}
        if name == "packed":
            retention, options = None, options | {"recipe": "mixed", "target_bytes": 16_000, "generated_share": 0}
        zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], retention, **options)
        folders[name] = run / "model"
    return folders


@pytest.mark.slow
def test_a_process_without_this_package_loads_saves_and_generates(exports, tmp_path):
    script = """
import sys, torch
sys.modules["zssvd_pl"] = None
from transformers import AutoModelForCausalLM, AutoTokenizer
for number, folder in enumerate(sys.argv[1:]):
    AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True).save_pretrained(f"again{number}")
    model = AutoModelForCausalLM.from_pretrained(f"again{number}", trust_remote_code=True)
    ids = AutoTokenizer.from_pretrained(folder)("The class", return_tensors="pt").input_ids
    print(model.generate(ids, max_new_tokens=8)[0].tolist())
"""
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    command = [sys.executable, "-c", script, *exports.values()]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    ids = tiny.make_tokenizer()("The class", return_tensors="pt").input_ids
    expected = [zssvd_pl.load(folder).generate(ids, max_new_tokens=8)[0].tolist() for folder in exports.values()]
    assert [json.loads(line) for line in done.stdout.splitlines()] == expected


def test_any_other_way_of_loading_is_an_error(exports):
    for folder in exports.values():
        for loader in (AutoModelForCausalLM, transformers.LlamaForCausalLM, transformers.AutoModel):
            with pytest.raises(RuntimeError, match="mismatch"):
                loader.from_pretrained(folder)


def test_load_runs_no_code_from_the_folder_and_notices_damage(exports, tmp_path, dense_folder):
    folder = Path(shutil.copytree(exports["factored"], tmp_path / "model"))
    (folder / "modeling_zssvd.py").write_text("raise SystemExit('ran')")
    torch.testing.assert_close(zssvd_pl.load(folder)(IDS).logits, zssvd_pl.load(exports["factored"])(IDS).logits)
    tensors = {name: t for name, t in tiny.tensors_of(exports["factored"]).items() if not name.endswith(".left")}
    save_file(tensors, folder / "model.safetensors")
    with pytest.raises(ZSSVDError, match="damaged"):
        zssvd_pl.load(folder)
    config = json.loads((folder / "config.json").read_text())
    config["zssvd"]["format_version"] = 99
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(ZSSVDError, match="upgrade"):
        zssvd_pl.load(folder)
    with pytest.raises(ZSSVDError, match="not a compressed model"):
        zssvd_pl.load(dense_folder)


@pytest.mark.parametrize("name", STORAGES)
@pytest.mark.slow
def test_dtypes_device_maps_pipelines_and_compilation(exports, name, tmp_path, tokenizer):
    model = zssvd_pl.load(exports[name])
    expected = model(IDS).logits
    for changed in (zssvd_pl.load(exports[name], dtype=torch.bfloat16), zssvd_pl.load(exports[name]).half()):
        logits = changed(IDS).logits
        assert logits.dtype.itemsize == 2
        assert (logits - expected).norm() < 0.03 * expected.norm()
    places = dict.fromkeys(["model.embed_tokens", "model.norm", "model.rotary_emb", "lm_head", "model.layers.0"], "cpu")
    for device_map in ("auto", places | {"model.layers.1": "disk"}):
        mapped = zssvd_pl.load(exports[name], device_map=device_map, offload_folder=tmp_path)
        torch.testing.assert_close(mapped(IDS).logits, expected)
    ids = tokenizer("The class", return_tensors="pt").input_ids
    piped = transformers.pipeline("text-generation", model, tokenizer=tokenizer)(
        "The class", max_new_tokens=6, do_sample=False
    )
    assert piped[0]["generated_text"] == tokenizer.decode(model.generate(ids, max_new_tokens=6, do_sample=False)[0])
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(IDS, use_cache=False).logits, expected)


@pytest.mark.parametrize("name", STORAGES)
def test_a_lora_fine_tune(exports, name, tmp_path):
    torch.manual_seed(0)
    model = peft.get_peft_model(
        zssvd_pl.load(exports[name]), peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM")
    )
    optimizer, losses = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], 1e-2), []
    for _ in range(10):
        losses.append(model(IDS, labels=IDS).loss)
        losses[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    assert losses[-1] < 0.9 * losses[0]
    model.save_pretrained(tmp_path)
    reloaded = peft.PeftModel.from_pretrained(zssvd_pl.load(exports[name]), tmp_path)
    torch.testing.assert_close(reloaded(IDS).logits, model(IDS).logits)
    ranks = {key: scheme["rank"] for key, scheme in reloaded.config.zssvd["layers"].items()}
    zssvd_pl.merge_lora(reloaded).save_pretrained(tmp_path / "merged")
    merged = zssvd_pl.load(tmp_path / "merged")
    torch.testing.assert_close(merged(IDS).logits, model(IDS).logits, atol=1e-3, rtol=1e-3)
    assert not any("lora" in key for key in merged.state_dict())
    assert name != "factored" or any(
        scheme["rank"] == ranks[key] + 8 for key, scheme in merged.config.zssvd["layers"].items()
    )


def test_remote_code_runs_only_on_request(fit, refused, dense_folder, tmp_path):
    folder = Path(shutil.copytree(dense_folder, tmp_path / "remote"))
    (folder / "own.py").write_text(
        "from transformers import LlamaConfig, LlamaForCausalLM\n"
        "class OwnConfig(LlamaConfig):\n    model_type = 'own'\n"
        "class OwnModel(LlamaForCausalLM):\n    config_class = OwnConfig\n"
    )
    auto_map = {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnModel"}
    config = json.loads((folder / "config.json").read_text()) | {"model_type": "own", "auto_map": auto_map}
    (folder / "config.json").write_text(json.dumps(config))
    assert "trust_remote_code" in refused(fit, f"--model.name_or_path={folder}")
    run = fit(f"--model.name_or_path={folder}", "--model.trust_remote_code=true", "--trainer.max_epochs=0")
    with pytest.raises(ZSSVDError, match="trust_remote_code"):
        zssvd_pl.load(run / "model")
    for load in (zssvd_pl.load, AutoModelForCausalLM.from_pretrained):
        model = load(run / "model", trust_remote_code=True)
        assert tiny.plain_perplexity(model) == pytest.approx(tiny.perplexities(run)[0], rel=1e-4)


def test_a_generation_config_that_transformers_will_not_save(tokenizer, tmp_path):
    model = tiny.make_model()
    model.generation_config.temperature = 0.3  # without do_sample
    zssvd_pl.compress(
        model, tokenizer, [tiny.TEXT], seq_len=32, calibration_windows=4, iterations=0, output_dir=tmp_path
    )
    assert zssvd_pl.load(tmp_path / "model").generation_config.temperature == 0.3


@pytest.mark.parametrize("name", ["pivoted", "packed"])
def test_pickling_and_other_heads(exports, name, tmp_path):
    model = zssvd_pl.load(exports[name])
    torch.save(model, tmp_path / "own.pt")
    torch.testing.assert_close(torch.load(tmp_path / "own.pt", weights_only=False)(IDS).logits, model(IDS).logits)
    hidden = model.model(IDS).last_hidden_state
    body = transformers.AutoModel.from_pretrained(exports[name], trust_remote_code=True)
    torch.testing.assert_close(body(IDS).last_hidden_state, hidden)
    judge = transformers.AutoModelForSequenceClassification.from_pretrained(
        exports[name], trust_remote_code=True, num_labels=3
    )
    torch.testing.assert_close(judge(IDS[:1]).logits, judge.score(hidden[:1, -1]))


def test_an_upload_can_be_loaded(exports, tmp_path, monkeypatch):
    """The stand-in for the hub copies each commit's files into a folder."""

    def commit(_, repo_id, operations, **options):
        (tmp_path / repo_id).mkdir(exist_ok=True)
        for operation in operations:
            shutil.copyfile(operation.path_or_fileobj, tmp_path / repo_id / operation.path_in_repo)

    monkeypatch.setattr(huggingface_hub.HfApi, "create_repo", lambda _, name, **options: SimpleNamespace(repo_id=name))
    monkeypatch.setattr(huggingface_hub.HfApi, "create_commit", commit)
    for module in (transformers.modeling_utils, transformers.utils.hub):
        monkeypatch.setattr(
            module, "create_and_tag_model_card", lambda *_, **__: huggingface_hub.ModelCard("---\n{}\n---")
        )
    model = zssvd_pl.load(exports["pivoted"])
    model.push_to_hub("pushed")
    model.save_pretrained(tmp_path / "local", push_to_hub=True, repo_id="saved")
    for name in ("pushed", "saved"):
        uploaded = AutoModelForCausalLM.from_pretrained(tmp_path / name, trust_remote_code=True)
        torch.testing.assert_close(uploaded(IDS).logits, model(IDS).logits)


def test_an_export_that_would_lose_a_tensor_is_not_written(fit, refused, monkeypatch, tmp_path):
    save = transformers.PreTrainedModel.save_pretrained

    def lossy(model, folder, **options):
        save(
            model,
            folder,
            state_dict={k: v for k, v in model.state_dict().items() if k != "model.norm.weight"},
            **options,
        )

    monkeypatch.setattr(transformers.PreTrainedModel, "save_pretrained", lossy)
    assert "such as model.norm.weight" in refused(fit, "--trainer.max_epochs=0")
    assert not (tmp_path / "run/model").exists()


def test_no_way_of_loading_asks_the_hub_for_kernels(exports, dense_folder):
    """On a GPU, transformers would fetch them at a device map or at `train()`, and fail without a network."""
    models = [zssvd_pl.load(exports["packed"], device_map="auto"), load_model(str(dense_folder))]
    models += [AutoModelForCausalLM.from_pretrained(exports["factored"], trust_remote_code=True)]
    assert not any(model.train().use_kernels for model in models)
