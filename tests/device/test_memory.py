"""Where things are kept, and what the plan says of that."""

import itertools
import re
from types import SimpleNamespace

import pytest
import torch
from transformers.models.llama.modeling_llama import LlamaDecoderLayer

from tests import layouts, tiny
from tests.device.dry import dry_run
from tests.device.test_kernels import Recorded
from tests.tiers import tiered
from zssvd_pl import GGUF, VLLM, Packed
from zssvd_pl.algorithm.hessians import Cholesky, Hessians, ldl_of
from zssvd_pl.algorithm.ldlq import step_along
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, round_matrices
from zssvd_pl.algorithm.storage import Candidates, Job
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.plan.memory import _ROUNDING_ON_DEVICE
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import layout_of
from zssvd_pl.runtime import devices
from zssvd_pl.runtime.sizes import parse_size
from zssvd_pl.runtime.workspace import Workspace


@pytest.fixture(scope="module")
def deep(tokenizer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("deep")
    sizes = {"hidden_size": 128, "intermediate_size": 352, "num_hidden_layers": 5}
    tiny.make_model(**sizes).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return [
        f"--model.name_or_path={folder}",
        "--model.save_statistics=false",
        "--data.calibration_windows=4",
        "--data.evaluation=[]",
        "--data.held_back_windows=2",
    ]


def test_the_device_comes_first_then_the_host_then_the_disk(device, tmp_path):
    workspace = Workspace(torch.device(device.name), 400, 400, tmp_path)
    kept = [workspace.keep(torch.full((100,), 2.0, device=device.name)) for _ in range(3)]
    places = [(tensor.is_cpu, tensor.is_cpu and tensor.untyped_storage().filename is not None) for tensor in kept]
    assert places == [(False, False), (True, False), (True, True)]
    assert [float(tensor.sum()) for tensor in kept] == [200] * 3


def test_copies_through_pinned_memory_come_whole(device, monkeypatch):
    staged, pinned_like = [], devices._pinned_like if device.name.startswith("cuda") else None

    def stage(piece):
        staged.append(len(piece))
        return pinned_like(piece) if pinned_like else torch.empty_like(piece, device="cpu")

    monkeypatch.setattr(devices, "has_pinned_memory", lambda _: True)
    monkeypatch.setattr(devices, "_pinned_like", stage)
    monkeypatch.setattr(devices, "_PINNED_BYTES", 40)
    values = torch.arange(24.0).view(4, 6)
    assert torch.equal(devices.moved(devices.moved(values, torch.device(device.name)), devices.HOST), values)
    assert staged == [10, 10, 4] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("recipe", "bound"), [([], 2), (["--config=best", "--data.generated_share=0"], 4)], ids=str)
def test_the_work_does_not_grow_as_the_memory_shrinks(fit, deep, device, monkeypatch, recipe, bound):
    calls, forward = [], LlamaDecoderLayer.forward
    monkeypatch.setattr(LlamaDecoderLayer, "forward", lambda *a, **k: calls.append(a[1].is_cpu) or forward(*a, **k))
    counts = []
    for name, memory in {"free": [], "least": ["--model.memory_limit=1", "--model.device_memory=1"]}.items():
        fit(*recipe, *deep, *device.options, *memory, "--data.batch_size=4", "--trainer.max_epochs=0", name=name)
        counts.append(calls.count(False))
        calls.clear()
    assert counts[0] < counts[1] <= bound * counts[0]


@pytest.mark.slow
@pytest.mark.parametrize("recipe", [[], ["--config=best", "--data.generated_share=0"]], ids=["paper", "best"])
@pytest.mark.parametrize(
    "memory", tiered(["device_memory=16GB", "memory_limit=9MB", "device_memory=1"], ci=["memory_limit=9MB"])
)
def test_the_plan_is_near_the_peak(fit_arguments, deep, device, simulation, tmp_path, capsys, recipe, memory):
    options = [*recipe, *deep, *device.options, f"--model.{memory}", "--data.batch_size=2", "--data.seq_len=128"]
    _, *arguments = fit_arguments(tmp_path / "run", *options, "--trainer.max_epochs=1")
    tiny.zssvd("plan", *arguments)
    planned = parse_size(re.search(r"peak memory per device +(\S+ \S+)", capsys.readouterr().out)[1], "")
    assert planned == pytest.approx(device.peak_of(lambda: tiny.zssvd("fit", *arguments)), rel=0.25)


@pytest.mark.slow
def test_the_probe_for_float16_keeps_to_the_limit(fit, deep, device):
    def peak(precision):
        options = ["--model.memory_limit=1", "--data.seq_len=128", "--data.calibration_windows=1"]
        options += ["--trainer.max_epochs=0", f"--trainer.precision={precision}", "--model.include=[q_proj]"]
        return device.peak_of(lambda: fit(*deep, *device.options, *options, name=precision))

    assert peak("16-true") < 1.1 * peak("bf16-true")


def test_ordering_a_hessian_builds_no_index_of_its_size(device):
    hessian = torch.eye(256, device=device.name)
    assert device.peak_of(lambda: ldl_of(hessian)) <= 2.1 * hessian.nbytes
    with Recorded() as recorded:
        ldl_of(hessian)
    made = [(name, result) for name, result in recorded.calls if torch.is_tensor(result)]
    assert all(one.untyped_storage().nbytes() <= 8 * 256 for _, one in made if not one.is_floating_point())
    assert "aten::index_select" in {name for name, one in made if one.numel() == hessian.numel()}
    assert "aten::index.Tensor" not in {name for name, one in made if one.numel() > 256}  # a GPU expands its indices


@pytest.mark.slow
def test_rounding_8b_launches_at_most_3_million_operations(device, simulation, capsys):
    """At a quarter of each width a matrix takes the same number of steps. The batches are those of the whole widths."""
    shapes = {"q": (4096, 4096), "k": (1024, 4096), "v": (1024, 4096), "o": (4096, 4096)}
    shapes |= {"gate": (14336, 4096), "up": (14336, 4096), "down": (4096, 14336)}
    storage, batches, nothing = Packed(), [], torch.empty(0, device="cpu")
    storage.encode = lambda jobs, _: batches.append((jobs[0].layout.rows, jobs[0].layout.columns, len(jobs))) or jobs
    encoder = Encoder(SimpleNamespace(storage=storage, dtype=None, put=lambda *_: None), _ROUNDING_ON_DEVICE)
    for block, (name, shape) in itertools.product(range(32), shapes.items()):
        encoder.add(Target(f"{block}.{name}", *shape, str(block), ""), layouts.packed(4), nothing, Hessians())
    encoder.flush()

    def operations(rows, columns):
        sides = [side // 4 if side > 1024 else side // 2 for side in (rows, columns)]
        assert [side // step_along(side) for side in sides] == [side // step_along(side) for side in (rows, columns)]
        hessians = Hessians(*(Cholesky(torch.eye(side, device=device.name)) for side in sides[::-1]))
        weight, start = torch.ones(sides, device=device.name), simulation.usage.operations
        round_matrices([weight], [hessians], [Grid(4, 64, True, True)])
        return simulation.usage.operations - start

    counts = {shape: operations(*shape) for shape in set(shapes.values())}
    total = sum(counts[rows, columns] + 1000 * (count - 1) for rows, columns, count in batches)  # for its own grids
    with capsys.disabled():
        print(f"\n{total:,} operations in {len(batches)} batches")
    assert total <= 3e6


@pytest.mark.slow
@pytest.mark.parametrize("tied", [True, pytest.param(False, marks=pytest.mark.release)])
def test_with_all_on_the_host_a_quantized_run_writes_the_same_bytes(fit, tokenizer, device, tmp_path, tied):
    """The embeddings rest there too, a block keeps two states, and finished layers are mapped from their files."""
    tiny.make_model(tie_word_embeddings=tied).save_pretrained(tmp_path / "source")
    tokenizer.save_pretrained(tmp_path / "source")
    options = ["--config=mixed", "--model.retention=null", "--model.target_bytes=25kB", "--trainer.max_epochs=1"]
    options += [
        f"--model.name_or_path={tmp_path}/source",
        "--data.calibration_windows=2",
        "--model.storage.annealing=2",
    ]
    options += ["--model.correction.skip_below=0", "--model.save_statistics=false", *device.options]
    free = fit(*options, name="free")
    least = fit(*options, "--model.device_memory=1", "--model.host_memory=1", name="least")
    assert tiny.perplexities(least) == pytest.approx(tiny.perplexities(free), rel=device.tolerance)
    if not device.slack:
        torch.testing.assert_close(tiny.checkpoint_tensors(least), tiny.checkpoint_tensors(free), rtol=0, atol=0)


def test_a_dry_run_takes_the_memory_and_the_operations_of_a_real_one(device, simulation):
    def measured():
        sides = (Cholesky(matrix=torch.eye(side, device=device.name)) for side in (512, 256))
        job, start = (
            Job(layout, [torch.ones(256, 512, device=device.name)], Hessians(*sides)),
            simulation.usage.operations,
        )
        return device.peak_of(lambda: storage.encode([job], torch.float32)), simulation.usage.operations - start

    layout = layout_of(256, 512, (storage := VLLM(annealing=2)).schemes(256, 512)[0])
    real = measured()
    with dry_run(2**16):
        assert measured() == pytest.approx(real, rel=0.02)


@pytest.mark.release
def test_a_block_of_8b_in_q4_k_launches_under_a_tenth_of_what_one_column_at_a_time_would(device, simulation):
    """That is 68 million operations for 32 blocks, with the pricing of all types."""
    storage, operations = GGUF(annealing=32), {}
    shapes = [(4096, 4096, 4096), (1024, 4096, 1024), (14336, 4096, 2048)] * 2 + [(4096, 14336, 4096)]
    with dry_run(2**16):
        for rows, columns, coupled in set(shapes):
            sides = (columns, columns), (rows // coupled, coupled, coupled)[rows == coupled :]
            hessians = Hessians(*(Cholesky(matrix=torch.empty(side, device=device.name)) for side in sides))
            offered = [scheme for scheme in storage.schemes(rows, columns) if scheme.column_scales == "own"]
            layout = layout_of(rows, columns, next(scheme for scheme in offered if scheme.type == "Q4_K"))
            weight, start = torch.empty(rows, columns, device=device.name), simulation.usage.operations
            storage.costs(Candidates(offered, [], 1), weight, hessians, None)
            storage.encode([Job(layout, [weight], hessians)], torch.bfloat16)
            operations[rows, columns, coupled] = simulation.usage.operations - start
    print(f"{32 * sum(map(operations.get, shapes)):,} operations")
    assert 32 * sum(map(operations.get, shapes)) < 6.8e6
