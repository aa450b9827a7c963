"""`zssvd compress` and `zssvd compare`, from the command line to the files."""

import json
import re
import shlex

import gguf
import pytest
import torch
import yaml
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.export import ggufs
from tests.writing.test_writer import TURNS
from zssvd_pl.evaluation.divergence import Divergence
from zssvd_pl.model.folder import load_model
from zssvd_pl.release.request import file_stem
from zssvd_pl.writing.own_text import OwnText

FEW = ["--data.calibration_windows=6", "--data.seq_len=32", "--data.prompts=[]", "--trainer.accelerator=cpu"]
LADDER = ["--for", "ollama", "--size", "q4_k_m,230kB", "--model.storage.annealing", "0", *FEW]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compress") / "Acorn Chat"
    ggufs.make_model("llama", hidden_size=128, mlp_bias=False).save_pretrained(folder)
    (tokenizer := ggufs.make_tokenizer()).chat_template = TURNS
    tokenizer.save_pretrained(folder)
    (folder / "README.md").write_text("---\nlicense: mit\n---\n")
    return folder


@pytest.fixture(scope="module")
def release(source):
    tiny.zssvd("compress", source, *LADDER, "--output", source.with_name("release"))
    return source.with_name("release")


def test_a_ladder_without_text_is_ready_to_publish(release):
    files = sorted(release.glob("*.gguf"))
    assert re.fullmatch(r"Acorn-Chat-230kB-Q\w+\.gguf", files[0].name) and files[1].name == "Acorn-Chat-Q4_K_M.gguf"
    assert len(list(release.iterdir())) == 9 and 220_000 < files[0].stat().st_size <= 230_000
    assert f"FROM ./{files[1].name}\nTEMPLATE" in files[1].with_suffix(".Modelfile").read_text()
    _, header, card = (release / "README.md").read_text().split("---\n", 2)
    assert yaml.safe_load(header)["license"] == "mit" and "our own mix" in card and str(release.parent) not in card
    runs = [tiny.results_of(release.with_suffix(".runs") / label) for label in ("230kB", "Q4_K_M")]
    for file, results in zip(files, runs, strict=True):
        assert f"({file.name}) | " in card and f"| {results['iterations'][-1]['kl']['held_back']:.4g} |" in card
        assert {t.tensor_type.name for t in gguf.GGUFReader(file).tensors} - {"F32"} == {
            one["type"] for one in results["layers"]
        }
    assert "calibration" in runs[1]["seconds"] and "calibration" not in runs[0]["seconds"]
    page = (release.with_suffix(".runs") / "230kB/report.html").read_text()
    assert "<h2>Types" in page and "Where the KL comes from" in page and not re.search("Ranks|mixed|Predicted", page)
    assert ">rounding</text>" in page and not re.search(">(truncation|iteration)</text>", page)


@pytest.mark.slow
def test_the_same_command_resumes_and_another_size_joins_the_card(release, source, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(OwnText, "_written", lambda *_: pytest.fail("wrote the text again"))
    command = ["compress", source, *LADDER, f"--output={tmp_path}/mine"]
    tiny.zssvd(*command[:5], "Q4_K_M", *command[6:])
    (printed,) = re.findall(r"^zssvd fit .*", capsys.readouterr().err, re.MULTILINE)
    tiny.zssvd(*shlex.split(printed)[1:], f"--trainer.default_root_dir={tmp_path}/printed")
    tiny.zssvd("fit", f"--config={tmp_path}/mine.runs/Q4_K_M.yaml", f"--trainer.default_root_dir={tmp_path}/saved")
    capsys.readouterr(), tiny.zssvd(*command)
    assert len(re.findall(r"^zssvd fit .*", capsys.readouterr().err, re.MULTILINE)) == 1
    same = [
        release / "Acorn-Chat-Q4_K_M.gguf",
        tmp_path / "mine/Acorn-Chat-Q4_K_M.gguf",
        *tmp_path.glob("*/model.gguf"),
    ]
    assert len(same) == 4 and len({file.read_bytes() for file in same}) == 1
    assert (tmp_path / "mine/README.md").read_text() == (release / "README.md").read_text()
    (tmp_path / "mine/README.md").write_text("Edited")
    tiny.zssvd(*command[:5], "Q4_K_M", *command[6:])
    assert (tmp_path / "mine/README.md").read_text() == "Edited" and "230kB" in (
        tmp_path / "mine/README.new.md"
    ).read_text()


@pytest.mark.slow
def test_fits_leaves_room_for_the_cache_with_given_text(source, inputs, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    texts = ["--text", f"{inputs}/text.txt::weight=3", "--text", inputs / "other.txt", "--model.storage.annealing=0"]
    tiny.zssvd(
        "compress",
        "--for=vllm",
        source,
        "--fits",
        "650kB",
        "--context",
        "128",
        *texts,
        *FEW[1:],
        "--trainer.max_epochs=0",
    )
    (folder,) = tmp_path.glob("Acorn-Chat-vllm/Acorn-Chat-*kB")
    stored, cache = sum(part.nbytes for part in tiny.tensors_of(folder).values()), 128 * 2 * 2 * 64 * 2
    assert 0.85 * 650_000 < stored * 9 / 8 + cache <= 0.9 * 650_000
    said = capsys.readouterr()
    assert "On a CPU this takes less text, 64 windows of 32" in said.err and f"vllm serve ./{folder.name}" in said.out
    assert AutoModelForCausalLM.from_pretrained(folder)(tiny.SAMPLE_IDS).logits.isfinite().all()


@pytest.mark.slow
def test_for_transformers_it_is_the_trellis(dense_folder, tmp_path):
    tiny.zssvd("compress", dense_folder, "--for=transformers", "--size=3bpw", f"--output={tmp_path}/out", *FEW)
    schemes = zssvd_pl.load(tmp_path / "out/my-model-1.5-3bpw").config.zssvd["layers"].values()
    assert {scheme["layout"] for scheme in schemes} == {"trellis"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "--for llama.cpp, ollama"),
        (["--for=olama"], "Did you mean ollama"),
        (["--for=vllm", "--size=4"], "4bpw or 4GB"),
        (["--for=vllm", "--size=Q4KM"], "Did you mean Q4_K_M"),
        (["--for=vllm", "--size=4GB", "--fits=8GB"], "not both"),
        (["--for=vllm", "--model.target_bytes=4GB"], "--size stands for"),
        (["--for=ollama", "--fits=200kB"], "lower --context"),
        (["--for=ollama", "--for=vllm"], "as ollama and as vllm"),
        (["--for=vllm", "--config=mlx"], "--model.format is mlx"),
        (["--for=ollama", "--model.format=null"], "needs the format gguf"),
        (["--for=ollama", "--model.require_format=false"], "require_format"),
        (["--for=fp8", "--config=nvfp4"], "needs the storage FP8"),
        (["--for=vllm", "--config=paper/llama-7b-0.6"], "--size stands for --model.retention"),
        (["--for=vllm", "--model.name_or_path=acme/birch"], "name_or_path is acme/birch"),
        (["--for=vllm", '--trainer={"default_root_dir": "x"}'], "--output stands for"),
        (["--for=vllm", "--text=README.md", "--data.calibration=c4"], "--text stands for"),
        (["--for=vllm", "--data.seq_len=9999"], "longer than the model's context"),
        (["--for=ollama", "--size=Q8_0,9kB"], "cannot be reached"),
        (["--for=ollama", "--text=a.txt", "--text=notes"], "notes does not exist"),
        (["--for=ollama", "--output=."], "is not from this command"),
    ],
)
def test_refused_before_the_weights_are_read(options, words, source, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), (tmp_path / "README.md").touch()
    monkeypatch.setattr("zssvd_pl.model.source.dense.SourceModel.model", property(lambda _: pytest.fail("read them")))
    assert words in refused(tiny.zssvd, "compress", source, *FEW, *options)
    assert [file.name for file in tmp_path.iterdir()] == ["README.md"]


def test_an_unknown_command_or_option_gets_a_hint(source, refused):
    assert "zssvd compress MODEL --for" in refused(tiny.zssvd, "acme/acorn")
    assert "Did you mean size?" in refused(tiny.zssvd, "compress", source, "--for=vllm", "--sizes=4GB")


def test_a_files_own_type_is_not_in_the_names():
    assert file_stem("/models/Acorn-1B-BF16-00001-of-00002.gguf") == file_stem("acme/Acorn-1B") == "Acorn-1B"


@torch.no_grad()
def test_compare_gives_what_plain_transformers_does(release, source, inputs, tmp_path, capsys):
    file, options = (
        release / "Acorn-Chat-Q4_K_M.gguf",
        ["--seq_len=32", "--windows", "5", f"--output={tmp_path}/page.html"],
    )
    tiny.zssvd("compare", source, file, source, "--text", inputs / "other.txt", *options)
    _, ours, itself = (re.split(r"\s{2,}", line) for line in capsys.readouterr().out.splitlines()[:3])
    ids = torch.tensor(ggufs.make_tokenizer()(tiny.OTHER_TEXT).input_ids)
    windows = (rows := ids[: len(ids) // 32 * 32].view(-1, 32))[[i * len(rows) // 5 for i in range(5)]]
    models = AutoModelForCausalLM.from_pretrained(source), load_model(str(file))
    right, own = (model(windows).logits[:, :-1].log_softmax(-1) for model in models)
    kl = (right.exp() * (right - own)).sum(-1)
    found = [float(number) for number in re.findall(r"[\d.]+(?:e-\d+)?", " ".join(ours[2:]))]
    expected = [
        kl.mean(),
        kl.mean(1).std() / 5**0.5,
        kl.quantile(0.99),
        100 * (own.argmax(-1) == right.argmax(-1)).float().mean(),
    ]
    assert found == pytest.approx(list(map(float, expected)), rel=0.05) and ours[1] == f"{file.stat().st_size:,}"
    assert float(itself[2].split()[0]) < 1e-6 and str(release) not in (tmp_path / "page.html").read_text()
    tiny.zssvd("compare", source, release.with_suffix(".runs") / "230kB/model", *options)
    assert "tokens of its own answers" in capsys.readouterr().out


def test_compare_refuses_another_tokenizer_and_somebody_elses_page(source, dense_folder, refused, tmp_path):
    command = ["compare", source, dense_folder, "--seq_len=32", "--windows=2", f"--output={tmp_path}/page.html"]
    assert "another tokenizer" in refused(tiny.zssvd, *command)
    (tmp_path / "page.html").write_text(json.dumps("mine"))
    assert "is no comparison" in refused(tiny.zssvd, *command)
    assert "DENSE and MODELS" in refused(tiny.zssvd, "compare", source)


def test_the_standard_error_is_the_spread_of_the_mean():
    torch.manual_seed(0)
    scored = torch.rand(40, 16) < torch.rand(40, 1)
    found = [Divergence.of(torch.rand(40, 1) + torch.rand(40, 16), scored, scored) for _ in range(400)]
    means, errors = torch.tensor([one[:2] for one in found]).T
    assert errors.mean() == pytest.approx(float(means.std()), rel=0.12)


@pytest.mark.parametrize(
    ("runtime", "size", "command"),
    [("mlx", "4.5bpw", "mlx_lm.chat --model"), ("nvfp4", "4.51bpw", "vllm serve"), ("fp8", "8.1bpw", "vllm serve")],
)
@pytest.mark.slow
def test_for_macs_and_for_small_floats(runtime, size, command, inputs, tmp_path):
    tiny.make_model(hidden_size=256, intermediate_size=256, num_hidden_layers=1).bfloat16().save_pretrained(
        tmp_path / "A"
    )
    tiny.make_tokenizer().save_pretrained(tmp_path / "A")
    more = [*FEW, f"--text={inputs}/text.txt", "--data.generated_share=0", f"--output={tmp_path}/out"]
    tiny.zssvd("compress", tmp_path / "A", f"--for={runtime}", *more)
    assert f"{command} ./A-{size}" in (tmp_path / "out/README.md").read_text()
    assert all("Distillation is left out" in one for one in tiny.results_of(tmp_path / "out.runs" / size)["notices"])
    tensors = tiny.tensors_of(tmp_path / f"out/A-{size}")
    counted = [part for name, part in tensors.items() if "_proj" in name or ("embed" in name and runtime == "mlx")]
    weights = 6 * 256**2 + 264 * 256 * (runtime == "mlx")
    assert 0.97 < 8 * sum(part.nbytes for part in counted) / weights / float(size[:-3]) <= 1
