"""Every recipe and every command, on the device against the CPU."""

import copy
import json
import types
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Trainer

import zssvd_pl
from tests import layouts, tiny
from tests.algorithm.test_rounding import cost, problem, round_matrix
from tests.export import templated, test_template
from tests.lockstep import in_lockstep
from tests.model import families
from tests.portable import cases
from tests.tiers import tiered
from tests.writing import test_writer
from zssvd_pl import recipes
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.quantizers import viterbi
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.callbacks import answers as answers_module
from zssvd_pl.portable import kernel_int4_zssvd
from zssvd_pl.portable.layout_zssvd import layout_of

FEW = ["--data.calibration_windows=8", "--trainer.max_epochs=1", "--model.save_statistics=false"]
FEW += ["--data.batch_size=12"]
OPTIONS = {"seq_len": 32, "calibration_windows": 8, "batch_size": 8, "iterations": 1, "save_statistics": False}
SLOW = pytest.mark.slow
MAIN = [["zssvd"], ["best", "hq"]]
OTHERS = [[name] for name in recipes.names() if name not in ("zssvd", "ddp", "fsdp", "int4", "w4a4")]
OTHERS += [["mixed", "int4"], ["nvfp4", "w4a4"]]
IN_CI = [
    [name] for name in ("vllm", "gguf", "trellis", "exl3", "mlx", "pruned", "remap", "baselines/slicegpt")
] + OTHERS[-2:]
DISTILLED = ["--model.correction.skip_below=0", "--data.generated_share=0"]
SETTINGS = {  # so that each takes all its steps, and no longer than that needs
    "mixed": DISTILLED,
    "int4": ["--model.storage.group_size=16"],
    "vllm": DISTILLED,
    "mlx": [*DISTILLED, "--model.retention=0.18", "--model.storage.annealing=8", "--model.include=[layers.1]"],
    "nvfp4": [*DISTILLED, "--model.retention=0.18", "--model.storage.annealing=8", "--model.include=[layers.1]"],
    "fp8": ["--data.generated_share=0", "--model.rotate=true", "--model.include=[layers.1]"],
    "trellis": [*DISTILLED, "--model.retention=0.1", "--model.storage.max_bits=3", "--model.include=[1.mlp]"],
    "exl3": [*DISTILLED, "--model.retention=0.7", "--model.storage.max_bits=3", "--model.include=[1.mlp]"],
    "gguf": [*DISTILLED, "--model.storage.quantizers=Q4_0,IQ4_NL,Q8_0", "--model.include=[layers.1]"],
    "baselines/asvd-search": ["--model.selection.sizes=2"],
    "baselines/dobi-svd": ["--model.selection.steps=3"],
    "baselines/bonsai": ["--model.selection.submodels=4", "--model.selection.step=0.2"],
    "pruned": ["--data.generated_share=0", "--model.selection.multiple=8", "--model.selection.remove_heads=1"],
}
IDS = tiny.windows_of(tiny.OTHER_TEXT)[:2]


def assert_alike(run, other, device):
    sizes, theirs = ([layer["bytes"] for layer in tiny.results_of(own)["layers"]] for own in (run, other))
    assert sum(abs(a - b) for a, b in zip(sizes, theirs, strict=True)) <= device.slack * sum(sizes)
    assert tiny.perplexities(run) == pytest.approx(tiny.perplexities(other), rel=device.tolerance)
    exported = [tiny.plain_perplexity(zssvd_pl.load(folder / "model")) for folder in (run, other)]
    assert exported[0] == pytest.approx(exported[1], rel=device.tolerance)


@pytest.mark.parametrize("names", tiered(MAIN + OTHERS, quick=MAIN, ci=IN_CI), ids="+".join)
def test_recipes(fit_arguments, device, tmp_path, names, monkeypatch):
    if names == ["exl3"]:  # plain torch would take minutes over its 65,536 states; `trellis` searches on the device

        def on_the_host(targets, levels, rate, ends):
            found = viterbi.by_c(targets.cpu(), levels.cpu(), rate, None if ends is None else ends.cpu())
            return found.to(targets.device)

        monkeypatch.setattr(viterbi, "search_on", lambda _: (on_the_host, ""))
    for name, options in (("cpu", []), ("device", device.options)):
        options = [*options, *(own for recipe in names for own in SETTINGS.get(recipe, ()))]
        command, *arguments = fit_arguments(tmp_path / name, *FEW, *options)
        searches = names[0] in ("mixed", "vllm", "gguf", "mlx", "nvfp4", "trellis", "exl3")
        with in_lockstep(tmp_path / "codes", name == "cpu", 10 * device.tolerance) if searches else nullcontext():
            tiny.zssvd(command, *(f"--config={recipe}" for recipe in names), *arguments)
    assert_alike(tmp_path / "device", tmp_path / "cpu", device)


@pytest.mark.parametrize("recipe", ["zssvd", pytest.param("best", marks=SLOW)])
def test_resuming_in_both_directions(fit, device, recipe):
    common = [*recipes_first(recipe), *FEW]
    unbroken = fit(*common, name="unbroken")
    for name, (first, second) in {"there": ([], device.options), "back": (device.options, [])}.items():
        fit(*common, *first, "--trainer.max_epochs=0", name=name)
        assert_alike(fit(*common, *second, "--ckpt_path=last", name=name), unbroken, device)


def recipes_first(recipe):
    return [] if recipe == "zssvd" else [f"--config={recipe}"]


@pytest.mark.parametrize("recipe", ["zssvd", *(pytest.param(n, marks=SLOW) for n in ("best", "ablations/recompute"))])
@pytest.mark.parametrize(
    "memory",
    [["--model.memory_limit=1kB"], ["--model.device_memory=1kB"], ["--model.device_memory=1", "--model.host_memory=1"]],
    ids=["block by block", "visiting", "from files"],
)
def test_little_memory(fit, device, recipe, memory):
    common = [*recipes_first(recipe), *FEW, "--data.batch_size=5"]
    common += ["--data.generated_share=0"] if "memory_limit" in memory[0] else []  # or a rounded copy would write it
    assert_alike(fit(*common, *memory, *device.options, name="device"), fit(*common), device)


def test_commands(finished, dense_folder, inputs, device, tmp_path, capsys):
    def printed(*arguments):
        capsys.readouterr()
        tiny.zssvd(*arguments)
        return capsys.readouterr().out

    checkpoint, model = f"--ckpt_path={finished}/checkpoints/last.ckpt", f"--model={finished}/model"
    here, there = "--device=cpu", f"--device={device.name}"
    validated = json.loads(printed("validate", checkpoint, *device.options))
    assert validated["perplexity"]["other"] == pytest.approx(tiny.perplexities(finished)[-1], rel=device.tolerance)

    generate = ["generate", model, "--prompt=The class", "--max_new_tokens=6"]
    assert printed(*generate, there) == printed(*generate, here)

    evaluate = [
        "evaluate",
        model,
        f"--evaluation=[{inputs}/other.txt]",
        f"--dense={dense_folder}",
        "--seq_len=32",
        "--evaluation_windows=5",
    ]
    scores = [json.loads(printed(*evaluate, where)) for where in (here, there)]
    for metric in ("perplexity", "kl", "top1"):
        assert scores[1][metric] == pytest.approx(scores[0][metric], rel=device.tolerance)

    short = ["--prompt_tokens=8", "--new_tokens=2", "--repeats=1"]
    speeds = json.loads(printed("benchmark", model, f"--dense={dense_folder}", *short, there))
    assert speeds["dense"]["peak_bytes"] > speeds["dense"]["weight_bytes"] > speeds["model"]["weight_bytes"]

    spectra = [
        printed("spectra", checkpoint, f"--output={tmp_path}/{i}.html", where) for i, where in enumerate((here, there))
    ]
    for ours, theirs in zip(*map(json.loads, spectra), strict=True):
        assert all(abs(ours[key] - theirs[key]) <= 20 * device.slack for key in ("weight", "gradient"))

    tiny.zssvd("export", checkpoint, f"--output={tmp_path}/plain")
    with torch.device(device.name):
        tiny.zssvd("export", checkpoint, f"--output={tmp_path}/default")
    torch.testing.assert_close(tiny.tensors_of(tmp_path / "default"), tiny.tensors_of(tmp_path / "plain"))


@pytest.mark.parametrize("where", ["device", *(pytest.param(w, marks=SLOW) for w in ("host", "default device"))])
def test_compress(trained, tokenizer, device, where):
    expected = zssvd_pl.compress(trained, tokenizer, [tiny.TEXT], 0.6, recipe="best", **OPTIONS)
    model, results = copy.deepcopy(trained).to(device.name) if where == "device" else trained, []
    options = OPTIONS | ({} if where == "device" else {"device": device.name})

    def work():
        with torch.device(device.name if where == "default device" else "cpu"):
            results.append(zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.6, recipe="best", **options))

    assert device.peak_of(work) > 4 * sum(weight.nbytes for weight in trained.parameters())  # it computed there
    assert {weight.device for weight in results[0].state_dict().values()} == {torch.device(device.name)}
    assert tiny.plain_perplexity(results[0].cpu()) == pytest.approx(
        tiny.plain_perplexity(expected), rel=device.tolerance
    )


def test_the_default_device_is_never_used(fit, device):
    run = fit("--config=best", *FEW)

    def work():
        with torch.device(device.name):
            fit("--config=best", *FEW, name="default")

    assert device.peak_of(work) < 4096  # Lightning's own counters
    assert tiny.perplexities(run.with_name("default")) == tiny.perplexities(run)


@SLOW
def test_a_device_without_float64(fit, device, simulation):
    run = fit("--config=best", *FEW)
    simulation.missing_dtypes.add(torch.float64)
    assert_alike(fit("--config=best", *FEW, *device.options, name="device"), run, device)


@pytest.mark.parametrize("memory", [None, "1kB"], ids=["resident", "visiting"])
def test_the_factors_follow_the_module(trained, tokenizer, device, tmp_path, memory):
    options = dict(option.removeprefix("--trainer.").split("=") for option in device.options)
    module = zssvd_pl.ZSSVDModule.from_model(trained, tokenizer, retention=0.6, device_memory=memory)
    data = zssvd_pl.TextDataModule([tiny.TEXT], seq_len=32, calibration_windows=8, batch_size=8)
    trainer = Trainer(max_epochs=1, devices=1, default_root_dir=tmp_path, logger=False, **options)
    held = device.held()
    trainer.fit(module, datamodule=data)
    assert device.held() - held < 100 + 1e5 * device.slack  # an allocator rounds up
    expected = module.compressed_model()(IDS).logits
    torch.testing.assert_close(module(IDS).logits, expected)
    path = tmp_path / f"checkpoints/iteration-00{module.results['exported_iteration']}.ckpt"
    for place in (None, device.name):
        reopened = zssvd_pl.ZSSVDModule.load_from_checkpoint(path, place, model=trained, tokenizer=tokenizer)
        for candidate in (module, reopened):
            there = candidate.to(device.name)(IDS.to(device.name)).logits
            torch.testing.assert_close(there.cpu(), expected, atol=device.tolerance, rtol=device.tolerance)
            torch.testing.assert_close(candidate.cpu()(IDS).logits, expected)


@SLOW
@pytest.mark.parametrize(
    "memory", [pytest.param([], marks=pytest.mark.release), ["--model.device_memory=1"]], ids=["resident", "visiting"]
)
def test_packed_tables_resume_and_generate(fit, device, memory, tmp_path):
    common = ["--config=mixed", *FEW, "--model.retention=null", "--model.target_bytes=16kB", "--data.generated_share=0"]
    common += ["--model.correction.skip_below=0"]
    with in_lockstep(tmp_path / "codes", leading=True):
        on_cpu = fit(*common)
    with in_lockstep(tmp_path / "codes", False, 10 * device.tolerance):
        fit(*common, *device.options, *memory, "--trainer.max_epochs=0", name="device")
    run = fit(*common, *device.options, *memory, "--ckpt_path=last", name="device")
    assert_alike(run, on_cpu, device)
    model = zssvd_pl.load(run / "model")
    expected = model(IDS).logits
    torch.testing.assert_close(model.to(device.name)(IDS.to(device.name)).logits.cpu(), expected, atol=1e-3, rtol=1e-3)


@SLOW
@pytest.mark.parametrize("family", ["mixtral", "dbrx"])
def test_experts(fit, tokenizer, device, tmp_path, family):
    families.make(family).save_pretrained(tmp_path / "source")
    tokenizer.save_pretrained(tmp_path / "source")
    common = ["--config=best", *FEW, f"--model.name_or_path={tmp_path}/source", "--data.generated_share=0"]
    assert_alike(fit(*common, *device.options, "--model.device_memory=1", name="device"), fit(*common), device)


@SLOW
def test_training_mlps(fit, device):
    """With enough text that the training is kept."""
    common = ["--config=pruned", "--model.selection.multiple=8", "--model.retention=0.45", "--data.generated_share=0"]
    common += ["--data.calibration_windows=80", "--data.batch_size=80", "--trainer.max_epochs=0"]
    on_cpu, untrained = fit(*common), fit(*common, "--model.pipeline.passes=0", name="untrained")
    assert tiny.perplexities(on_cpu) != pytest.approx(tiny.perplexities(untrained), rel=1e-3)
    assert_alike(fit(*common, *device.options, "--model.device_memory=1", name="device"), on_cpu, device)


@SLOW
def test_removing_experts(fit, tokenizer, device, tmp_path):
    families.make("mixtral").save_pretrained(tmp_path / "source")
    tokenizer.save_pretrained(tmp_path / "source")
    common = ["--config=pruned", *FEW, f"--model.name_or_path={tmp_path}/source", "--data.generated_share=0"]
    assert_alike(fit(*common, *device.options, "--model.device_memory=1", name="device"), fit(*common), device)


@pytest.mark.release
def test_requantization(fit, device, tmp_path):
    common = ["--config=mixed", *FEW, "--model.retention=0.1", "--model.correction=Requantization"]
    with in_lockstep(tmp_path / "codes", leading=True):
        on_cpu = fit(*common)
    with in_lockstep(tmp_path / "codes", False, 10 * device.tolerance):
        assert_alike(fit(*common, *device.options, name="device"), on_cpu, device)


@SLOW
def test_max_kl_and_answers(fit, device):
    common = [*FEW, "--model.retention=null", "--model.max_kl=0.2", "--trainer.max_epochs=0", "--prompts=[The, A b]"]
    runs = fit(*common, *device.options, name="device"), fit(*common)
    assert_alike(*runs, device)
    answers = [tiny.results_of(run)["answers"] for run in runs]
    shown = slice(4 if device.slack else None)  # a near tie changes all that follows it
    assert len(answers[0]) == 2
    assert all(a[role][shown] == b[role][shown] for a, b in zip(*answers, strict=True) for role in a)


def test_the_answers_are_generated_on_the_device(fit, device, monkeypatch):
    places, greedy = [], answers_module.greedy
    monkeypatch.setattr(answers_module, "greedy", lambda model, *a: places.append(model.device) or greedy(model, *a))
    fit(*FEW, *device.options, "--trainer.max_epochs=0", "--prompts=[The]")
    assert places == [torch.device(device.name)] * 2


@SLOW
def test_sweep(fit_arguments, device, tmp_path):
    found = []
    for name, options in (("cpu", []), ("device", device.options)):
        tiny.zssvd("sweep", *fit_arguments(tmp_path / name, *FEW, *options)[1:], "--sizes=[0.5, 0.7]")
        found.append(
            [point["kl"]["other"] for point in json.loads((tmp_path / name / "sweep.json").read_text())["points"]]
        )
    assert found[1] == pytest.approx(found[0], rel=10 * device.tolerance)


@pytest.mark.parametrize("widen", [False, True])
@torch.no_grad()
def test_every_layout_in_16_bits(device, tmp_path, widen, monkeypatch):
    """The simulated device is lent the CPU's 4-bit kernel under the names that a GPU's has."""
    if device.tolerance < 1e-3:
        monkeypatch.setattr(kernel_int4_zssvd, "_torch", types.SimpleNamespace(**_lent_kernel(device.name)))
    layouts.with_layouts(tiny.make_model(hidden_size=128, intermediate_size=192).bfloat16()).save_pretrained(tmp_path)
    model, exact = zssvd_pl.load(tmp_path, widen=widen), zssvd_pl.load(tmp_path, dtype=torch.float32)
    for ids in (IDS[:1, :3], IDS):
        logits, expected = model.to(device.name)(ids.to(device.name)).logits.cpu(), exact(ids).logits
        assert (logits - expected).norm() < 0.03 * expected.norm()
        assert ("kernel=triton" if device.name.startswith("cuda") else "kernel=int4") in repr(model)
    torch.testing.assert_close(model.cpu().float().state_dict(), exact.state_dict())


def _lent_kernel(device):
    def convert(pairs, tiles):
        codes = torch.stack([pairs.cpu() >> 4, pairs.cpu() & 15], 2).flatten(1).int()
        return torch._convert_weight_to_int4pack_for_cpu(codes, tiles).view(torch.int32).to(device)

    def multiply(x, native, group, table):
        return torch._weight_int4pack_mm_for_cpu(x.cpu(), native.cpu().view(torch.uint8), group, table.cpu()).to(device)

    return {"_convert_weight_to_int4pack": convert, "_weight_int4pack_mm": multiply}


@pytest.mark.parametrize("grid", [Grid(2, 32, True, True), Grid(4, 32, whole_zeros=True)], ids=["rotated", "plain"])
def test_annealing_gains_as_much(grid, device):
    weight, hessians = problem(128, 192)

    def paid(place, steps):
        there = Hessians(*(Cholesky(side.factor.to(place)) for side in hessians))
        rounded = round_matrix(weight.to(place), there, replace(grid, annealing=steps))
        return cost(rounded.matrix().cpu() - weight, hessians)

    annealed = paid(device.name, 32)
    assert annealed == pytest.approx(paid("cpu", 32), rel=0.05)
    assert annealed < 0.93 * paid("cpu", 0)


@pytest.mark.parametrize("name", ["Q2_K", "Q6_K", "Q4_1", "IQ4_XS", "IQ2_XS", "IQ3_S", "Q2_0"])
def test_llama_cpps_types(name, device, monkeypatch):
    """The simulated device searches in torch. A kernel may break a near tie otherwise, and all later codes follow."""
    (weight, hessians), quantizer = problem(2, 256), Quantizer.named(name).with_admm(4)
    layout = layout_of(2, 256, replace(quantizer.scheme, column_scales="own", column_order=(0, 2, 1, 3)))

    def costs(place):
        there = Hessians(*(Cholesky(side.factor.to(place)) for side in hessians))
        (tensors,) = quantizer.encode([Job(layout, [weight.to(place)], there)])
        (expected,) = quantizer.expected_errors([layout.scheme], weight.to(place), there, None)
        return [cost(layout.product(tensors).cpu() - weight, hessians), expected]

    found, by_kernel = costs(device.name), costs("cpu")
    monkeypatch.setattr("zssvd_pl.algorithm.quantizers.ggml_kernel.cpu_library", lambda: None)
    assert found == pytest.approx(costs("cpu"), rel=device.tolerance + 2 * device.slack)
    assert found == pytest.approx(by_kernel, rel=0.1 + device.slack)


@pytest.mark.parametrize(
    "storage", [zssvd_pl.GGUF("Q4_1", annealing=4), zssvd_pl.VLLM(annealing=4)], ids=["gguf", "vllm"]
)
def test_experts_in_a_batch(storage, device):
    layout, problems = layout_of(8, 32, storage.schemes(8, 32)[0]), [problem(8, 32, seed) for seed in range(6)]

    def paid(place):
        jobs = [
            Job(layout, [w.to(place)], Hessians(*(Cholesky(side.factor.to(place)) for side in h))) for w, h in problems
        ]
        found = zip(storage.encode(jobs, torch.float32), problems, strict=True)
        return sum(cost(layout.product(tensors).cpu() - weight, hessians) for tensors, (weight, hessians) in found)

    assert paid(device.name) == pytest.approx(paid("cpu"), rel=device.tolerance + device.slack)


@pytest.mark.parametrize(("memory", "words"), [(None, ""), (450_000, "plainly to 8 bits"), (1000, "the CPU writes")])
def test_a_model_writes_its_own_text(memory, words, device):
    model = tiny.make_model(hidden_size=64, intermediate_size=128)
    (writer, _, said), (on_cpu, *_) = (
        test_writer.writer_of(model, device=torch.device(place), memory=size)
        for place, size in ((device.name, memory), ("cpu", None))
    )
    found, right = (test_writer.written(one, "chat", 4, 16).ids for one in (writer, on_cpu))
    assert (
        words in "".join(said)
        and bool(said) == bool(words)
        and writer._model.device.type == ("cpu" if memory == 1000 else torch.device(device.name).type)
    )
    assert (found == right).float().mean() > (0.6 if "plainly" in words or device.slack else 0.99)


@SLOW
def test_compress_and_compare(dense_folder, device, tmp_path, capsys):
    few = ["--data.calibration_windows=4", "--data.seq_len=32", "--data.prompts=[]", "--model.storage.annealing=0"]
    tiny.zssvd("compress", dense_folder, "--for=vllm", "--size=6bpw", f"--output={tmp_path}/out", *few, *device.options)
    compare, found = ["compare", dense_folder, tmp_path / "out.runs/6bpw/model", f"--output={tmp_path}/page.html"], []
    for place in ("cpu", device.name):
        capsys.readouterr()
        tiny.zssvd(*compare, "--windows=4", "--seq_len=32", f"--device={place}")
        found.append(float(capsys.readouterr().out.splitlines()[1].split("\u00b1")[0].split()[-1]))
    assert found[1] == pytest.approx(found[0], rel=0.01 + 5 * device.slack)


@pytest.mark.release
def test_a_template(device, tmp_path):
    source, template = test_template.saved(tmp_path / "source", "qwen3_moe")
    options = [f"--model.gguf_template={template}", "--model.storage.slowdown=1.1", *test_template.SHORT]
    run = templated.fit(source, tmp_path / "run", *options, *device.options)
    test_template.assert_is_scored_model(run / "model.gguf", run)


@pytest.mark.parametrize("seed", range(10))
def test_the_packed_operator_forward_and_backward(seed, device):
    """On a GPU this is Triton's. Any other device has the operator too, in plain torch."""
    layout, tensors = cases.random_layer(seed) if seed < 7 else cases.random_trellis(seed)
    ordered = [part.to(device.name) for part in tensors.values()]
    for tokens in (1, 40):
        x = cases.inputs(layout, tokens).to(device.name).requires_grad_()
        y = getattr(torch.ops.zssvd, f"{layout.name}_product")(x, ordered, list(layout.key), False)
        cases.assert_product(y.detach().cpu(), x.detach().cpu(), layout, tensors, 1e-4)
        gradient = torch.autograd.grad(y.sum(), x)[0][0].cpu()
        torch.testing.assert_close(gradient, layout.product(tensors).sum(0), atol=1e-2, rtol=1e-3)
