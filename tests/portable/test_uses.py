"""What people do with a finished model: call it, save it, offload it, compile it, give it tokens and train it."""

import copy
import sys
import threading
import warnings

import accelerate
import peft
import pytest
import torch
import transformers

import zssvd_pl
from tests import layouts, tiny
from zssvd_pl.portable.kernel_zssvd import Kernel

IDS = torch.arange(50, 54)[None]
SCHEMES = [layouts.packed(4), layouts.packed(3, rotated=True), layouts.packed(2, 24), layouts.packed(6)]


def assert_near(actual, expected):
    assert (actual.float() - expected.float()).norm() < 0.03 * expected.float().norm()


@pytest.fixture(autouse=True)
def _as_for_large_layers(monkeypatch):
    monkeypatch.setattr("zssvd_pl.portable.kernel_cpu_zssvd._ROUNDS_FROM", 0)


@pytest.fixture(scope="module", params=["tied", "untied"])
def export(request, tmp_path_factory):
    """Packed blocks and packed embeddings, in bfloat16."""
    dense = tiny.make_model(hidden_size=64, intermediate_size=128, tie_word_embeddings=request.param == "tied")
    layouts.with_layouts(dense.bfloat16(), SCHEMES, tables=True).save_pretrained(
        folder := tmp_path_factory.mktemp("export")
    )
    return folder


@pytest.fixture(params=["c", "int4"])
def load(request, export, monkeypatch):
    """With one kernel at a time."""
    monkeypatch.setattr(Kernel, "known", {request.param: Kernel.known[request.param]})
    return lambda **options: zssvd_pl.load(export, **options)


@pytest.fixture(scope="module")
def logits(export):
    return zssvd_pl.load(export, dtype=torch.float32)(IDS).logits.detach()


def held(model):
    return {name: (id(t), t.data_ptr(), t.shape) for name, t in (*model.named_parameters(), *model.named_buffers())}


@pytest.mark.parametrize("widen", [False, True])
@torch.no_grad()
def test_neither_a_call_nor_a_save_nor_a_copy_changes_a_model(load, logits, widen, tmp_path):
    model = load(widen=widen)
    before, count = held(model), model.num_parameters()
    assert_near(model(IDS).logits, logits)
    model.save_pretrained(tmp_path)
    assert_near(copy.deepcopy(model)(IDS).logits, logits)
    model.to("cpu").eval()
    assert (held(model), model.num_parameters()) == (before, count)


def test_saving_while_serving(load, export, tmp_path):
    model, stop = load(), threading.Event()

    def serve():
        while not stop.is_set():
            model(IDS)

    sys.setswitchinterval(1e-4)
    (thread := threading.Thread(target=torch.no_grad()(serve))).start()
    try:
        for _ in range(4):
            model.save_pretrained(tmp_path)
            torch.testing.assert_close(tiny.tensors_of(tmp_path), tiny.tensors_of(export), atol=0, rtol=0)
    finally:
        stop.set()
        thread.join()
        sys.setswitchinterval(0.005)


@pytest.mark.parametrize("way", ["device_map", "cpu_offload", "disk_offload"])
def test_offloading(load, logits, way, tmp_path):
    if way == "device_map":
        model = load(device_map={"": "disk"}, offload_folder=tmp_path)
    else:
        model = getattr(accelerate, way)(load(), *([tmp_path] if way == "disk_offload" else []), torch.device("cpu"))
    for _ in range(2):
        assert_near(model(IDS).logits, logits)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@torch.no_grad()
def test_autocast(load, logits, dtype):
    for model in (load(), load(dtype=torch.float32)):
        with torch.autocast("cpu", dtype):
            output = model(IDS).logits
        assert output.dtype == dtype
        assert_near(output, logits)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@torch.no_grad()
def test_autocast_with_every_layout(dtype):
    model = layouts.with_layouts(tiny.make_model(hidden_size=64, intermediate_size=128).bfloat16())
    expected = model(IDS).logits
    with torch.autocast("cpu", dtype):
        assert_near(model(IDS).logits, expected)


def test_adding_tokens(load, logits, tmp_path):
    model = load()
    before, tied = held(model), model.config.tie_word_embeddings
    model.resize_token_embeddings(264)
    model.resize_token_embeddings(260, pad_to_multiple_of=8)
    assert held(model) == before
    model.resize_token_embeddings(280, mean_resizing=False)
    model.save_pretrained(tmp_path)
    for each in (model, zssvd_pl.load(tmp_path)):
        assert each(IDS).logits.shape[-1] == 280
        assert_near(each(IDS).logits[..., :264], logits)
        assert (each.lm_head.weight is each.model.embed_tokens.weight) == tied


@pytest.mark.parametrize("whole", [["embed_tokens", "lm_head"], ["lm_head"], ["embed_tokens"], ["down_proj"]], ids=str)
def test_training_whole_layers_beside_lora(export, whole, tmp_path):
    model = peft.get_peft_model(
        zssvd_pl.load(export), peft.LoraConfig(target_modules=["q_proj"], modules_to_save=whole)
    )
    before = model(IDS, labels=IDS).loss
    before.backward()
    torch.optim.Adam([w for name, w in model.named_parameters() if "modules_to_save" in name], 1e-2).step()
    after = model(IDS, labels=IDS)
    assert after.loss < before
    model.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    again = peft.PeftModel.from_pretrained(zssvd_pl.load(export), tmp_path / "adapter")
    assert_near(again(IDS).logits, after.logits)
    zssvd_pl.merge_lora(again).save_pretrained(tmp_path / "merged")
    assert_near(zssvd_pl.load(tmp_path / "merged")(IDS).logits, after.logits)


@pytest.mark.slow
@torch.no_grad()
def test_a_model_that_is_compiled_before_its_first_call_takes_the_kernel(load, logits):
    graphs, model = [], load()
    torch._dynamo.reset()
    output = torch.compile(model, backend=lambda graph, _: graphs.append(graph.code) or graph)(IDS[:, :1])
    assert_near(output.logits, logits[:, :1])
    assert any("int4pack" in graph or "zssvd" in graph for graph in graphs)


def test_trainer_refuses_a_quantized_model_but_takes_lora(export, tmp_path):
    def trainer(model):
        settings = transformers.TrainingArguments(tmp_path, max_steps=1, use_cpu=True, report_to=[], save_strategy="no")
        return transformers.Trainer(model, settings, train_dataset=[{"input_ids": IDS[0], "labels": IDS[0]}])

    bare = trainer(zssvd_pl.load(export))
    assert bare.evaluate(bare.train_dataset)["eval_loss"] > 0
    with pytest.raises(ValueError, match="LoRA"):
        bare.train()
    adapted = peft.get_peft_model(zssvd_pl.load(export), peft.LoraConfig(target_modules=["q_proj"]))
    trainer(adapted).train()
    assert all(weight.any() for name, weight in adapted.named_parameters() if "lora_B" in name)


def test_a_missed_kernel_is_told_once_with_its_fix(export, monkeypatch):
    monkeypatch.setattr(Kernel, "known", {"int4": Kernel.known["int4"]})
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model = zssvd_pl.load(export, widen=True)
        assert not said and "kernel=int4" in repr(model)
        model.float().cpu()(IDS)
    assert ["dtype=torch.bfloat16" in str(warning.message) for warning in said] == [True]


def test_one_datamodule_for_two_tokenizers(trained, tokenizer):
    from zssvd_pl.data.datamodule import Reader
    from zssvd_pl.runtime.progress import Progress

    def windows(data, words):
        return data.read(Reader.of(trained, words), Progress(), calibrating=True).calibration

    def make():
        return zssvd_pl.TextDataModule([tiny.TEXT], seq_len=16, calibration_windows=4)

    data, changed = make(), copy.deepcopy(tokenizer)
    first = windows(data, changed)
    assert windows(data, tokenizer) is first
    changed.add_tokens(["the"])
    for other in (changed, tiny.make_tokenizer(adds_bos=True)):
        assert torch.equal(windows(data, other), windows(make(), other)) and not torch.equal(
            windows(data, other), first
        )


@torch.no_grad()
def test_8_bit_rows_take_their_kernel_or_say_why_not(tmp_path, monkeypatch):
    schemes = [scheme for scheme in layouts.SCHEMES if scheme.bits == 8 or scheme.layout == "remapped"]
    layouts.with_layouts(tiny.make_model(hidden_size=64, intermediate_size=128).bfloat16(), schemes).save_pretrained(
        tmp_path
    )
    with pytest.warns(RuntimeWarning, match="14 layers.*dtype=torch.bfloat16"):
        exact = zssvd_pl.load(tmp_path, dtype=torch.float32)(IDS).logits
    calls, product = [], torch._weight_int8pack_mm
    monkeypatch.setattr(torch, "_weight_int8pack_mm", lambda *arguments: calls.append(1) or product(*arguments))
    assert_near(copy.deepcopy(zssvd_pl.load(tmp_path))(IDS).logits, exact)
    assert len(calls) >= 14
