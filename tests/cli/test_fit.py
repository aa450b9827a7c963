import dataclasses
import importlib.metadata
import inspect
import re
import subprocess
import sys
from importlib import import_module

import lightning
import pytest
import transformers

import zssvd_pl
from tests import tiny
from zssvd_pl import recipes
from zssvd_pl.adapting import adapt_trainer
from zssvd_pl.cli import fit, usage
from zssvd_pl.cli.arguments import resolve
from zssvd_pl.model.source.dense import SourceModel


def configured(*arguments):
    return fit._configured("fit", resolve(list(arguments)))


@pytest.mark.slow
def test_a_real_process_prints_progress_and_no_library_warnings(fit_arguments, finished, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "zssvd_pl", *fit_arguments(tmp_path / "run")], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    ours = r"[\w /.,-]+ \.\.\.|(Dense|Iteration \d) perplexity.*|(\w+ text:|Stat|Target|Exported|Run ).*"
    ours += r"|  (zssvd_pl.load|AutoModel|vllm serve).*"
    assert [line for line in (done.stdout + done.stderr).splitlines() if not re.fullmatch(ours, line)] == []
    assert tiny.perplexities(tmp_path / "run") == tiny.perplexities(finished)


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        ("--model.retention=1.5", "above 0 and at most 1"),
        ("--model.retention=nan", "--model.retention"),
        ("--model.retention=0.001", "cannot be reached"),
        ("--model.target_bytes=1GB", "not both"),
        ("--model.memory_limit=lots", "such as 2GB"),
        ("--model.name_or_path=/no/model", "/no/model does not exist"),
        ("--model.name_or_path=some/hub-model", "hub cannot be reached"),
        ("--data.calibration=missing.txt", "missing.txt does not exist"),
        ("--data.calibration=wikitext2", "give a local one"),
        ("--data.calibration_windows=99999", "add text"),
        ("--data.seq_len=129", "at most 128"),
        ("--model.include=[attention]", "matches no layer"),
        ("--model.exclude=[*]", "--model.exclude"),
        ("--model.retension=0.5", "Did you mean model.retention?"),
        ("--model.selection=ZeroSun", "Did you mean ZeroSum?"),
        ("--model.selection.flor=0.1", "Did you mean floor?"),
        ("--model.selection.floor=2", "from 0 to 1"),
        ("--config=bets", "Did you mean best?"),
        ("--trainer.limit_val_batches=2", "--data.*_windows"),
        ("--ckpt_path=last", "does not exist"),
    ],
)
def test_bad_input_is_one_line_before_the_weights_are_read(fit, refused, monkeypatch, argument, words):
    monkeypatch.setattr(SourceModel, "model", property(lambda _: pytest.fail("read the weights")))
    assert words in refused(fit, argument)


def test_a_limit_of_one_batch_is_not_taken_for_the_whole():
    """On a command line, 1 is read as 1 or as 1.0, by what was imported first."""
    with pytest.raises(zssvd_pl.ZSSVDError, match=r"--data.\*_windows"):
        adapt_trainer(lightning.Trainer(limit_val_batches=1, max_epochs=1, accelerator="cpu", logger=False))


def test_a_misspelt_config_key(fit, refused, tmp_path):
    (tmp_path / "mine.yaml").write_text("data:\n  seq_length: 5\n")
    assert "Did you mean data.seq_len?" in refused(fit, "--config", tmp_path / "mine.yaml")


def test_the_papers_recipe_is_the_defaults():
    plain, named = configured(), configured("--config", "configs/zssvd.yaml")
    assert (plain.model.method, plain.datamodule.settings) == (named.model.method, named.datamodule.settings)
    assert plain.trainer.max_epochs == named.trainer.max_epochs == 5


def test_overlays_keep_given_arguments_but_no_other_classes_defaults():
    for order in (["zssvd", "best", "hq"], ["hq", "best"]):
        method = configured(*(f"--config={name}" for name in order), "--model.correction.rate", "1e-3").model.method
        assert method.whitening == zssvd_pl.TwoSidedWhitening(shrinkage=0.15)
        assert method.selection == zssvd_pl.RankAndWidth()
        assert (method.storage, method.correction.rate) == (zssvd_pl.Pivoted(bits=8), 1e-3)


@pytest.mark.parametrize("name", [name for name in recipes.names() if name.startswith("paper/")])
def test_the_papers_table_configs_parse(name):
    cli = configured("--config", name)
    assert str(cli.model.method.retention) in name
    assert cli.datamodule.evaluation == ["wikitext2", "ptb", "c4"]


def test_help_explains_every_option_without_importing_torch():
    script = "import sys; from zssvd_pl.cli import main; main(['fit', '--help']); assert 'torch' not in sys.modules"
    text = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    for prefix, kind in (("model", zssvd_pl.ZSSVDModule), ("data", zssvd_pl.TextDataModule)):
        assert all(f"--{prefix}.{name} (" in text for name in inspect.signature(kind).parameters)
    for kind in filter(dataclasses.is_dataclass, (getattr(zssvd_pl, name) for name in zssvd_pl.__all__)):
        if kind is zssvd_pl.Candidates:
            continue
        section = text.partition(f" {kind.__name__}\n")[2].partition("\n\n")[0]
        assert section and all(f".{field.name} (" in section for field in dataclasses.fields(kind))
    for command in usage.COMMANDS.keys() - set(usage.TRAINER_COMMANDS):
        function = getattr(import_module(f"zssvd_pl.{usage.HOMES[command]}"), command)
        for name, parameter in inspect.signature(function).parameters.items():
            operand = command in ("compare", "table") and parameter.default is parameter.empty
            assert (name.upper().removesuffix("S") if operand else f"--{name} (") in usage.command_help(command)


def test_plan_needs_only_a_config(trained, finished, tmp_path, capsys):
    trained.config.save_pretrained(tmp_path / "config")
    options = ["--model.retention=0.6", "--data.seq_len=32", f"--trainer.default_root_dir={tmp_path / 'run'}"]
    tiny.zssvd("plan", f"--model.name_or_path={tmp_path / 'config'}", *options)
    printed, results = capsys.readouterr().out, tiny.results_of(finished)
    assert printed.startswith("14 targets in 2 blocks")
    planned = [
        1e3 * float(size)
        for size in re.search(r"whole model.*-> (\S+) kB(?s:.*)statistics +(\S+) kB", printed).groups()
    ]
    assert planned[0] == pytest.approx(results["sizes"]["model_bytes"], rel=0.005)
    assert planned[1] == pytest.approx(results["statistics"]["bytes"], rel=0.1)
    assert not (tmp_path / "run").exists()


def test_plan_for_gpus_that_are_not_here(tmp_path, capsys):
    transformers.LlamaConfig(dtype="bfloat16").save_pretrained(tmp_path)  # LLaMA-7B
    tiny.zssvd(
        "plan", f"--model.name_or_path={tmp_path}", "--config=fsdp", "--trainer.accelerator=cuda", "--trainer.devices=8"
    )
    printed = capsys.readouterr().out
    assert "8 x cuda" in printed
    assert f"{2 * 32 * (4 * 4096**2 + 3 * 4096 * 11008) / 1e9:.1f} GB ->" in printed


LLAMA_3 = {"vocab_size": 128256, "num_key_value_heads": 8, "dtype": "bfloat16"}
LLAMA_3_8B = LLAMA_3 | {"intermediate_size": 14336}
LLAMA_3_70B = LLAMA_3 | {"intermediate_size": 28672, "hidden_size": 8192, "num_hidden_layers": 80}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "memory", "options"),
    [
        (LLAMA_3_8B, 24, []),
        (LLAMA_3_8B, 40, ["--config=best"]),
        (LLAMA_3_70B | {"num_attention_heads": 64}, 48, ["--trainer.max_epochs=0"]),
    ],
    ids=["8B", "8B best", "70B"],
)
def test_large_models_fit_one_gpu(tmp_path, capsys, shape, memory, options):
    transformers.LlamaConfig(**shape).save_pretrained(tmp_path)
    machine = ["--trainer.accelerator=cuda", f"--model.device_memory={memory}GB", "--model.host_memory=128GB"]
    tiny.zssvd("plan", *options, f"--model.name_or_path={tmp_path}", *machine)
    printed = capsys.readouterr().out
    assert float(re.search(r"peak memory per device +(\S+) GB", printed)[1]) <= 0.9 * memory
    assert re.search(r"optimizer state +(none|.*none of it off the device)\n", printed)
    assert ("onloaded in turn" in printed) == (memory == 48)
    assert memory == 48 or re.search("for want of RAM +none", printed)


@pytest.mark.slow
def test_running_a_finished_model_imports_neither_lightning_nor_matplotlib(finished):
    script = "import sys, zssvd_pl.cli; zssvd_pl.load(sys.argv[1])\n"
    script += "zssvd_pl.cli.main(['generate', '--model', sys.argv[1], '--prompt=a', '--max_new_tokens=1'])\n"
    script += "assert not {'matplotlib', 'lightning'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script, finished / "model"], check=True)


def test_several_calibration_files_are_one_text_and_resume(fit, refused, inputs, tmp_path):
    (tmp_path / "joined.txt").write_text(f"{tiny.TEXT}\n\n{tiny.OTHER_TEXT}", encoding="utf-8")
    joined = fit(f"--data.calibration={tmp_path}/joined.txt", "--trainer.max_epochs=0", name="joined")
    run = fit(f"--data.calibration=[{inputs}/text.txt, {inputs}/other.txt]", "--trainer.max_epochs=0")
    tiny.zssvd("fit", "--ckpt_path", run / "checkpoints/last.ckpt")
    assert tiny.results_of(run)["fingerprints"] == tiny.results_of(joined)["fingerprints"]
    assert "typo.txt does not exist" in refused(fit, f"--data.calibration=[{inputs}/text.txt, typo.txt]", name="typo")


def test_the_version(capsys):
    tiny.zssvd("--version")
    assert capsys.readouterr().out.split() == ["zssvd_pl", importlib.metadata.version("zssvd_pl")]
