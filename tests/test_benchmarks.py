"""Every benchmark starts by its own command, and comes to its end on a tiny model."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import peer, server, serving
from tests import tiny
from tests.tiers import tiered

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
TEXT = "--model={model} {text} --windows=2 --seq_len=32"
SIZE = "--width=256 --blocks=1 --vocabulary=512"
METERED = "--places=99 --data.seq_len=32 --data.calibration_windows=2 --trainer.max_epochs=0"
COMMANDS = {  # the arguments, and something that only a finished run prints
    "demo": ("--model={model} --data.calibration_windows=4", "Ready to publish: "),
    "quality": (f"bits {TEXT} {{text}} {{folder}}/chat.jsonl --scored 2 --timed", "| trellis 2.25 | 2.2"),
    "paper": (f"{TEXT} {{text}} --scored 1 --quick --retentions 0.6", "| ZS-SVD remapped 0.6 | 1 | "),
    "one_shot": (TEXT, "peak GB"),
    "sweeping": (f"{TEXT} --sizes=[0.5,0.6] --prompts=[]", "all over the first"),
    "speed": (f"{TEXT} {SIZE} --repeats=0 --inference_repeats=1", "random pivoted decode"),
    "pruned_speed": (f"{SIZE} --repeats=1 --prompt=16", "random pruned prefill"),
    "memory": ("--model={model} --width=256 --blocks=1 --seq_len=16 --windows 2 --iterations 0", "| 2 | 0 |"),
    "growth": ("--model={model} --experts=2 --megabytes=1", "text, memory"),
    "kernels": (f"{{run}} {SIZE} --repeats=1 --prompt=32", "| run |"),
    "decoding": ("{run}/model {text} --model={model} --windows=1 --seq_len=32", "as decoded"),
    "gguf_files": (f"{{folder}} {TEXT} {{text}} --scored 1 --uncorrected --rows=gguf_as_Q2_K", "| gguf as Q2_K |"),
    "answers": (f"{{folder}} {TEXT} --damaged --seq_len=128", "same as dense"),
    "gguf_types": ("{folder} --width=256 --blocks=1", '"IQ2_XXS": 1.0'),
    "serving": (f"{{run}} {{run}} {SIZE}", "over dense"),
    "piqa": ("{folder}/items.jsonl {folder}/labels.lst --model={model}", "local_piqa"),
    "same_bytes": ("int4", "int4: results"),
    "real_size": ("vllm:2:4.25 --shrink=8 --windows=2", "| vllm, 2 blocks"),
    "processes": ("--data.calibration_windows=8 --model.storage.annealing=0", "| 4 |"),
    "instructions": ("", "trellis: "),
    "gpu_meter": ("--shrink=16 --config=trellis --model.bits_per_weight=3 " + METERED, "viterbi_triton.by_triton"),
    "gpu": ("--small products", "| Q4_K | torch |"),
}


def run(name, arguments, folder, environment=None):
    command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
    environment = (environment or os.environ) | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def places(tokenizer, inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmarks")
    tiny.make_model(
        hidden_size=64, intermediate_size=128, initializer_range=0.1, max_position_embeddings=256
    ).save_pretrained(folder / "model")
    tokenizer.save_pretrained(folder / "model")
    options = [f"--model.name_or_path={folder}/model", f"--data.calibration={inputs}/text.txt", "--data.seq_len=32"]
    options += ["--data.calibration_windows=2", "--model.bits_per_weight=5", "--trainer.max_epochs=0", "--prompts=[]"]
    tiny.zssvd("fit", "--config=mixed", "--config=int4", *options, f"--trainer.default_root_dir={folder}/run")
    (folder / "items.jsonl").write_text('{"goal": "Sit", "sol1": "on a chair", "sol2": "on a cloud"}')
    (folder / "chat.jsonl").write_text('{"prompt": "Sit"}\n{"prompt": "Stand up"}')
    (folder / "labels.lst").write_text("0")
    stand_ins = {"llama-imatrix": 'touch "$6"', "llama-quantize": 'cp "$3" "$4"'}
    for program, work in (stand_ins | {"llama-bench": """echo '[{"samples_ts": [1]}]'"""}).items():
        (folder / program).write_text(f"#!/bin/sh\n{work}\n")
        (folder / program).chmod(0o755)
    return {"folder": folder, "model": folder / "model", "text": inputs / "text.txt", "run": folder / "run"}


def test_none_is_left_out():
    files = [file for file in ROOT.glob("benchmarks/*.py") if '__name__ == "__main__"' in file.read_text()]
    assert {file.stem for file in files} | {"gpu"} == {*COMMANDS, "peer_gptq"}


@pytest.mark.parametrize("name", tiered(COMMANDS, ci=["demo", "quality", "instructions", "gpu"]))
def test_a_benchmark_runs(name, places, tmp_path):
    if name == "serving" and not server.VLLM.exists():
        pytest.skip("needs the vLLM of make serve-check")
    arguments, sign = COMMANDS[name]
    words = [word.format(**places).replace("_as_", " as ") for word in arguments.split()]
    done = run(name, words, tmp_path)
    assert sign in done.stdout + done.stderr, done.stderr
    assert done.returncode == 0, done.stderr


@pytest.mark.release
@pytest.mark.parametrize(
    ("suite", "row"), [("vllm", "llm-compressor GPTQ"), ("nvfp4", "llm-compressor NVFP4A16"), ("mlx", "mlx_lm.convert")]
)
def test_the_peer_runs(suite, row, places, tmp_path):
    peer.install()
    text, rows = str(places["text"]), ["--rows", row]
    done = run("quality", [suite, text, text, f"--model={places['model']}", "--seq_len=32", *rows], tmp_path)
    assert done.returncode == 0, done.stderr
    bits, *_, kl = done.stdout.splitlines()[-1].split("|")[2:-1]
    assert 4 < float(bits) < 5.1 and 0 < float(kl) < 0.1


def test_without_a_hub_the_demo_asks_for_a_folder(tmp_path):
    done = run("demo", [], tmp_path, os.environ | {"HF_HUB_CACHE": str(tmp_path)})
    assert done.returncode == 1 and "make demo MODEL=FOLDER" in done.stderr and "Traceback" not in done.stderr


def test_without_vllm_its_benchmark_says_how_to_get_it(places, monkeypatch, tmp_path):
    monkeypatch.setattr(serving, "VLLM", tmp_path / "none")
    monkeypatch.setattr(sys, "argv", ["serving", str(places["run"]), str(places["run"]), *SIZE.split()])
    with pytest.raises(SystemExit, match="make serve-check"):
        serving.main()
