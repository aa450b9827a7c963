"""Uses of a GPU that have gone wrong in other tools, rebuilt as small inputs. Each names its public reports.

    python -m tests.device.gpu_cases --list
    python -m tests.device.gpu_cases --device cuda NAME ...

Run each in a process of its own: a CUDA error spoils the process, and some cases change torch's settings. On the CPU
they only check this file. Finished models are made on the CPU, so that those cases test only their use.
"""

import argparse
import copy
import gc
import io
import os
import re
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file

import zssvd_pl as z
from tests import tiny
from zssvd_pl.portable.kernel_fused_zssvd import TritonKernel

PARSER = argparse.ArgumentParser(description=__doc__)
PARSER.add_argument("names", nargs="*")
PARSER.add_argument("--list", action="store_true")
PARSER.add_argument("--device", default="cuda")
OPTIONS, SCRATCH = PARSER.parse_args(), tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = f"{SCRATCH.name}/cache"
DEVICE = torch.device(OPTIONS.device)
DATA = {"seq_len": 32, "calibration_windows": 6, "held_back_windows": 2, "generated_share": 0, "prompts": []}
IDS = torch.arange(20, 84)[None]
CUDA = DEVICE.type == "cuda"
BF16, FP16, FP32 = torch.bfloat16, torch.float16, torch.float32
WIDE = {"hidden_size": 128, "intermediate_size": 256}
NOTES, WRONG = [], []


def folder():
    return Path(tempfile.mkdtemp(dir=SCRATCH.name))


def dense(kind="llama", **options):
    sizes = {
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_hidden_layers": 1,
        "initializer_range": 0.1,
        "rope_parameters": None,
    }
    return tiny.make_model(kind, **sizes | {"num_attention_heads": 2, "tie_word_embeddings": False} | options)


def made(model, recipe, device=DEVICE, iterations=0, **options):
    options = DATA | {"save_statistics": False} | options
    return z.compress(
        model, tiny.make_tokenizer(), [tiny.TEXT], recipe=recipe, iterations=iterations, device=device, **options
    )


def way(kind):
    if kind == "trellis":
        return {"recipe": "trellis", "bits_per_weight": 3.5}
    bits = int(kind[0])
    return {
        "recipe": "mixed",
        "bits_per_weight": bits + 1,
        "storage": z.Packed(min_bits=bits, max_bits=bits, annealing=0),
    }


@cache
def finished(kind, family="llama", **sizes):
    made(dense(family, **WIDE | sizes), device="cpu", **way(kind)).save_pretrained(place := folder())
    return place


def twin(place):
    """Plain float32 layers with the same weights, on the CPU."""
    model = z.load(place, dtype=FP32, exact=True)
    for name, layer in list(model.named_modules()):
        if hasattr(layer, "select_kernel"):
            model.set_submodule(name, layer.unpacked())
    return model


def kernels(model):
    return "+".join(sorted({layer.kernel.name for layer in model.modules() if hasattr(layer, "select_kernel")}))


def on_device(place, dtype=BF16):
    model = z.load(place, dtype=dtype).to(DEVICE)
    NOTES.append(f"kernels {kernels(model)}")
    expect("torch" not in kernels(model), f"no kernel serves some layers: {kernels(model)}")
    return model


def up(model):
    return model.model.layers[0].mlp.up_proj


@torch.no_grad()
def logits(model, ids=IDS):
    return model(ids.to(model.device), use_cache=False).logits.float().cpu()


def off(values, right):
    values, right = values.detach().float().cpu(), right.detach().float().cpu()
    return float((values - right).norm() / right.norm())


def expect(truth, message):
    if not truth:
        WRONG.append(message)


def near(what, values, right, share):
    NOTES.append(f"{what} {(found := off(values, right)):.2%}")
    expect(found <= share, f"{what} is {found:.1%} off")


def described(error):
    frames = traceback.extract_tb(error.__traceback__)
    frame = ([one for one in frames if "zssvd" in one.filename] or frames)[-1]
    return f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {' '.join(str(error).split())[:400]}"


@contextmanager
def part(what):
    """A failure is kept, and the case goes on."""
    try:
        yield
        if CUDA:
            torch.cuda.synchronize()
    except Exception as error:
        WRONG.append(f"{what}: {described(error)}")


def with_outliers(model, size):
    """A few channels of each norm are larger and their weights smaller, so it computes the same."""
    with torch.no_grad():
        for block in model.model.layers:
            attention, mlp = block.self_attn, block.mlp
            for norm, readers in ((block.input_layernorm, (attention.q_proj, attention.k_proj, attention.v_proj)),
                                  (block.post_attention_layernorm, (mlp.gate_proj, mlp.up_proj))):  # fmt: skip
                norm.weight[:3] *= size
                for reader in readers:
                    reader.weight[:, :3] /= size
    return model


def tf32_from_the_script():
    """AutoGPTQ 475, GPTQ-for-LLaMa 192: TF32 must not spoil near-singular Hessians, and the switch must stay as set."""
    model = dense(**WIDE)
    model.model.embed_tokens.weight.data += torch.randn(128)  # all tokens share a large direction
    right, matmul = logits(with_outliers(model, 30)), torch.backends.cuda.matmul
    ways = {
        "zssvd": {"recipe": "zssvd", "retention": 0.7},
        "best": {"recipe": "best", "retention": 0.7},
        "mixed": way("3bit"),
    }
    for name, options in ways.items():
        with part(name):
            errors = []
            for allowed in (False, True):
                matmul.allow_tf32 = allowed
                small = made(model, **options)
                expect(matmul.allow_tf32 == allowed, f"{name} changed allow_tf32")
                errors.append(off(logits(small.cpu()), right))
            NOTES.append(f"{name} {errors[0]:.3%} without, {errors[1]:.3%} with")
            expect(errors[1] <= 1.3 * errors[0], f"{name} is worse with TF32")
    with part("bfloat16 under set_float32_matmul_precision"):
        torch.set_float32_matmul_precision("high")
        made(model.bfloat16(), **way("3bit"))
        expect(torch.get_float32_matmul_precision() == "high", "the precision was changed")
    torch.set_float32_matmul_precision("highest")


def float16_near_its_limit():
    """exllamav2 627, AutoAWQ PR 532: a float16 model whose activations reach 30,000 is compressed and run."""
    model = with_outliers(dense(**WIDE), 30)
    mlp, seen = model.model.layers[0].mlp, []
    hook = mlp.down_proj.register_forward_pre_hook(lambda _, x: seen.append(float(x[0].abs().max())))
    (
        logits(model, text := torch.tensor(tiny.make_tokenizer()(tiny.TEXT[:8000]).input_ids[:4096]).view(-1, 32)),
        hook.remove(),
    )
    mlp.up_proj.weight.data *= 30000 / seen[0]
    mlp.down_proj.weight.data /= 30
    right, half = logits(model, text), copy.deepcopy(model).half()
    near("dense float16", logits(copy.deepcopy(half).to(DEVICE), text), right, 0.02)
    for name, options in {"packed": way("6bit"), "low_rank": {"recipe": "best", "retention": 0.95}}.items():
        with part(name):
            options["calibration_windows"] = 48
            usual, small = (
                off(logits(made(model, device="cpu", **options), text), right),
                made(half, iterations=1, **options),
            )
            NOTES.append(f"{name} float32 on the CPU {usual:.2%}, kernels {kernels(small)}")
            near(name, logits(small, text), right, 1.3 * usual + 0.01)
            near(f"{name}, 2 tokens against 64", logits(small, IDS[:, :2]), logits(small)[:, :2], 0.05)


def same_bytes_twice():
    """auto-round 671, mlx-lm 1759: the same call twice gives the same tensors. The docs do not promise it outright."""
    sizes = {"num_hidden_layers": 2, "max_position_embeddings": 1024}
    model, data = dense(**WIDE | sizes).bfloat16(), {"seq_len": 1024 if CUDA else 32, "calibration_windows": 6}
    for name, options in {
        "mixed": {"recipe": "mixed", "bits_per_weight": 3},
        "best": {"recipe": "best", "retention": 0.7},
    }.items():
        with part(name):
            one, two = (made(model, iterations=1, **options, **data).cpu() for _ in range(2))
            first, second = one.state_dict(), two.state_dict()
            differ = [key for key in first if key not in second or not torch.equal(first[key], second[key])]
            expect(
                not differ,
                f"{name}: {len(differ)} of {len(first)} tensors differ, logits by {off(logits(one), logits(two)):.2%}",
            )


def deterministic_algorithms():
    """auto-round 671: its way out, torch's deterministic mode, must work, give the same tensors twice, and stay on."""
    os.environ["CUBLAS_WORKSPACE_CONFIG"] = ":4096:8"
    torch.use_deterministic_algorithms(True)
    model = dense(**WIDE).bfloat16()
    for name, options in {
        "mixed": {"recipe": "mixed", "bits_per_weight": 3},
        "pruned": {"recipe": "pruned", "retention": 0.8},
    }.items():
        with part(name):
            one, two = (made(model, iterations=1, **options).cpu() for _ in range(2))
            expect(logits(one).isfinite().all(), f"{name} is not finite")
            expect(torch.equal(logits(one), logits(two)), f"{name} differs")
    expect(torch.are_deterministic_algorithms_enabled(), "the mode was switched off")
    torch.use_deterministic_algorithms(False)


def capped_memory_fraction():
    """pytorch 58466: on a shared card the script caps its share. The run must keep within it, or name the option."""
    sizes = (
        {"hidden_size": 512, "intermediate_size": 2048, "num_hidden_layers": 16, "initializer_range": 0.02}
        if CUDA
        else {}
    )
    model, cap = dense(**sizes), 448 * 2**20 if CUDA else 2**32
    if CUDA:
        torch.cuda.set_per_process_memory_fraction(cap / torch.cuda.get_device_properties(0).total_memory)
    try:
        made(model, "zssvd", retention=0.5, calibration_windows=32)
    except Exception as error:
        NOTES.append(said := described(error))
        expect(isinstance(error, z.ZSSVDError) and "device_memory" in str(error), f"not told of the cap: {said}")
    if CUDA:
        NOTES.append(f"peak {torch.cuda.max_memory_allocated() >> 20} MiB of {cap >> 20}")
    if WRONG or not CUDA:
        gc.collect(), torch.cuda.empty_cache()
        with part("also with device_memory"):
            made(model, "zssvd", retention=0.5, calibration_windows=32, device_memory=cap)
            NOTES.append("it fits when device_memory is given")
    if CUDA:
        torch.cuda.set_per_process_memory_fraction(1.0)


def cached_memory_is_free():
    """transformers PR 44565: memory that torch has cached from earlier work is free.

    It takes the whole card, so run it alone.
    """
    model = dense(**WIDE)
    made(model, "best", iterations=1, retention=0.7)  # so that CUDA's libraries have their handles
    if CUDA:
        torch.cuda.empty_cache()
        torch.empty(torch.cuda.mem_get_info()[0] - 300 * 2**20, dtype=torch.uint8, device=DEVICE)  # dropped at once
        NOTES.append(f"{torch.cuda.mem_get_info()[0] >> 20} MiB free, {torch.cuda.memory_reserved() >> 20} cached")
    sizes = (
        {"hidden_size": 1024, "intermediate_size": 4096, "num_attention_heads": 8, "num_key_value_heads": 8}
        if CUDA
        else {}
    )
    with warnings.catch_warnings(record=True) as caught, redirect_stderr(err := io.StringIO()), redirect_stdout(err):
        warnings.simplefilter("always")
        made(dense(initializer_range=0.02, **sizes), "best", iterations=1, retention=0.7)
    said = [*err.getvalue().splitlines(), *(str(one.message) for one in caught)]
    short = [line[:300] for line in said if re.search("is left out|exceeds|offload|onload", line)]
    expect(not short, f"it takes the card to be full: {short[:2]}")


@torch.no_grad()
def very_many_tokens():
    """sglang 7545, mamba 1015: over 65,535 programs along the tokens, and over 2^31 elements. It takes some 25 GB."""
    for kind in ("3bit", "4bit", "trellis"):
        with part(kind):
            layer, plain = up(on_device(finished(kind))), up(twin(finished(kind)))
            tokens = 2**24 + 77 if CUDA else 700
            x = torch.randn(tokens, 128, dtype=BF16, device=DEVICE)
            y = layer(x)
            rows = torch.cat([torch.arange(40) + start for start in (0, 65520 % tokens, tokens // 2 - 60, tokens - 40)])
            near(kind, y[rows.to(DEVICE)], plain(x[rows.to(DEVICE)].float().cpu()), 0.03)
            del x, y


@torch.no_grad()
def odd_inputs():
    """bitsandbytes 1342, 1690: inputs that are strided, expanded, empty, or that begin at an odd address."""
    for kind in ("3bit", "trellis", "4bit"):
        layer, plain = up(on_device(finished(kind))), up(twin(finished(kind)))
        pool = torch.randn(40 * 256 + 1, dtype=BF16, device=DEVICE)
        for count in (40, 0, 2):
            inputs = {
                "strided": pool[: count * 256].view(count, 256)[:, ::2],
                "turned": pool[: count * 128].view(128, count).T,
            }
            inputs |= {"expanded": pool[:128].expand(count, 128), "shifted": pool[1 : 1 + count * 128].view(count, 128)}
            for name, x in inputs.items():
                with part(what := f"{kind} {name} {count}"):
                    y = layer(x[None])[0]
                    expect(y.shape == (count, 256), f"{what} has the shape {y.shape}")
                    expect(not count or off(y, plain(x.float().cpu())) < 0.03, f"{what} is off")


@torch.no_grad()
def stream_and_graph():
    """SageAttention PR 371, helion PR 2817: a side stream, and a captured graph that is replayed on new inputs."""
    for kind in ("3bit", "4bit", "trellis"):
        mlp, plain = (model.model.layers[0].mlp for model in (on_device(finished(kind)), twin(finished(kind))))
        for count in (1, 40):
            with part(what := f"{kind} {count}"):
                first, second = torch.randn(2, 1, count, 128).bfloat16()
                x, ready = torch.zeros_like(first, device=DEVICE), first.to(DEVICE)
                mlp(x)
                if CUDA:
                    (stream := torch.cuda.Stream()).wait_stream(torch.cuda.current_stream())
                with torch.cuda.stream(stream) if CUDA else nullcontext():
                    if CUDA:
                        torch.cuda._sleep(10**8)  # a kernel on another stream would read the zeros
                    y = mlp(x.copy_(ready))
                if CUDA:
                    torch.cuda.synchronize()
                    graph = torch.cuda.CUDAGraph()
                near(f"{what} stream", y, plain(first.float()), 0.05)
                with torch.cuda.graph(graph) if CUDA else nullcontext():
                    y = mlp(x)
                x.copy_(second)
                graph.replay() if CUDA else y.copy_(mlp(x))
                near(f"{what} graph", y, plain(second.float()), 0.05)


def assert_static_cache_is_right(model):
    """On a GPU, transformers compiles the decoding with CUDA graphs by itself."""
    options = {
        "max_new_tokens": 6,
        "min_new_tokens": 6,
        "do_sample": False,
        "output_logits": True,
        "return_dict_in_generate": True,
    }
    for start in (0, 20):
        ids = IDS[:, start : start + 8].to(DEVICE)
        out = model.generate(ids, attention_mask=torch.ones_like(ids), cache_implementation="static", **options)
        near(f"prompt {start}", torch.stack(out.logits, 1), logits(model, out.sequences)[:, 7:-1], 0.06)
    from torch._dynamo.utils import counters

    NOTES.append(
        f"{counters['stats']['unique_graphs']} graphs, {counters['inductor']['cudagraph_skips']} without CUDA graphs"
    )


def static_cache_triton():
    """transformers 31645, sglang 1522: a static cache, so torch.compile and CUDA graphs, over the Triton kernels."""
    assert_static_cache_is_right(on_device(finished("3bit")))


def static_cache_int4():
    """hqq 129, sglang 1522: the same over torch's own 4-bit kernel, which stands in where Triton is missing."""
    TritonKernel.priority = 0
    assert_static_cache_is_right(on_device(finished("4bit")))


def adapter_gradients(model, autocast):
    """Of rank-4 float32 adapters beside each projection, with checkpointing and a scaled loss."""
    seeded, weights = torch.Generator().manual_seed(0), []
    model.requires_grad_(False).train()
    for name, layer in model.named_modules():
        if name.endswith("_proj"):
            shapes = (layer.in_features, 4), (4, layer.out_features)
            a, b = ((torch.randn(shape, generator=seeded) / 20).to(model.device).requires_grad_() for shape in shapes)
            layer.register_forward_hook(lambda _, x, y, a=a, b=b: y + (x[0].float() @ a @ b).to(y.dtype))
            weights += [a, b]
    model.gradient_checkpointing_enable({"use_reentrant": False})
    with torch.autocast(model.device.type, autocast) if autocast else nullcontext():
        loss = model(ids := IDS.to(model.device), labels=ids, use_cache=False).loss
    (256 * loss).backward()
    return torch.cat([weight.grad.flatten() for weight in weights])


def adapters_under_autocast():
    """AutoGPTQ PR 268, unsloth PR 4005: adapters' gradients where autocast's dtype is not the model's."""
    for kind, dtype, autocast in (
        ("3bit", FP32, BF16),
        ("4bit", BF16, FP16),
        ("4bit", FP16, BF16),
        ("trellis", BF16, FP16),
    ):
        with part(what := f"{kind} {dtype} under {autocast}".replace("torch.", "")):
            found = adapter_gradients(on_device(finished(kind), dtype), autocast)
            near(what, found, adapter_gradients(twin(finished(kind)), None), 0.1)


def moved_about():
    """GPTQModel 304, optimum-quanto 376: device maps, the CPU and back, and saving from the GPU, with 4 bits."""
    place = finished("4bit", num_hidden_layers=2)
    right, first = logits(twin(place)), 0 if CUDA else "cpu"
    with part("moved"):
        model = on_device(place)
        for step, device in enumerate((DEVICE, "cpu", DEVICE)):
            model.to(device)
            near(f"step {step} {kernels(model)}", logits(model), right, 0.06)
            near(f"step {step}, 2 tokens", logits(model, IDS[:, :2]), right[:, :2], 0.06)
        model.save_pretrained(again := folder())
        before, after = (load_file(one / "model.safetensors") for one in (place, again))
        expect(
            all(torch.equal(t, after[key]) for key, t in before.items() if not t.is_floating_point()),
            "saved codes differ",
        )
    split = dict.fromkeys(("model.embed_tokens", "model.rotary_emb", "model.layers.0", "model.norm", "lm_head"), first)
    for name, device_map in {"auto": "auto", "named": DEVICE.type, "split": split | {"model.layers.1": "cpu"}}.items():
        with part(f"device_map {name}"):
            model = z.load(place, dtype=BF16, device_map=device_map)
            expect(model.device.type == DEVICE.type, f"{name} is on {model.device}")
            near(f"{name} {kernels(model)}", logits(model), right, 0.06)
            near(f"{name}, 2 tokens", logits(model, IDS[:, :2]), right[:, :2], 0.06)


CASES = [tf32_from_the_script, float16_near_its_limit, same_bytes_twice, deterministic_algorithms,
         capped_memory_fraction, cached_memory_is_free, very_many_tokens, odd_inputs, stream_and_graph,
         static_cache_triton, static_cache_int4, adapters_under_autocast, moved_about]  # fmt: skip

if __name__ == "__main__":
    known = {case.__name__: case for case in CASES}
    if OPTIONS.list:
        print("\n".join(known)), sys.exit()
    if unknown := set(OPTIONS.names) - set(known):
        sys.exit(f"No such case: {', '.join(sorted(unknown))}")
    transformers.logging.set_verbosity_error(), transformers.logging.disable_progress_bar()
    torch.set_num_threads(min(4, torch.get_num_threads()))
    failed = False
    for name in OPTIONS.names or known:
        NOTES.clear(), WRONG.clear()
        start = time.time()
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), part("ended early"):
            known[name]()
        failed |= bool(WRONG)
        print(f"{'FAILS' if WRONG else 'holds'}  {name} ({time.time() - start:.0f} s)", *WRONG[:4], sep="\n    ! ")
        print(f"    {'; '.join(NOTES)}", flush=True) if NOTES else sys.stdout.flush()
    sys.exit(failed)
