"""The hub's options and caches and failures. Only the last test needs a hub."""

import shutil
import subprocess
import sys
import types

import datasets
import huggingface_hub
import pytest
import tokenizers
import torch
import transformers

import zssvd_pl
from tests import tiny
from zssvd_pl.data import sources
from zssvd_pl.data.datamodule import Reader
from zssvd_pl.runtime.progress import Progress


def cache_model(cache, revisions):
    for number, (revision, folder) in enumerate(revisions.items()):
        repository, commit = cache / "models--example--small", str(number) * 40
        shutil.copytree(folder, repository / "snapshots" / commit)
        (repository / "refs").mkdir(exist_ok=True)
        (repository / "refs" / revision).write_text(commit)


def test_load_takes_the_options_of_from_pretrained(finished, tmp_path):
    expected = zssvd_pl.load(finished / "model").state_dict()
    shutil.copytree(finished / "model", tmp_path / "repo/small")
    cache_model(tmp_path / "hub", {"main": finished / "model"})
    for model in (
        zssvd_pl.load(tmp_path / "repo", subfolder="small"),
        zssvd_pl.load("example/small", cache_dir=tmp_path / "hub", local_files_only=True, token="made-up"),
    ):
        torch.testing.assert_close(model.state_dict(), expected)
    for options in ({"local_files_only": True}, {"token": "made-up"}):
        with pytest.raises(zssvd_pl.ZSSVDError, match=r"cannot be reached.* nor in the cache"):
            zssvd_pl.load("example/other", **options)


def test_a_revision_is_read_and_remembered(fit, finished, dense_folder, tokenizer, tmp_path, monkeypatch):
    tiny.make_model().save_pretrained(tmp_path / "untrained")
    tokenizer.save_pretrained(tmp_path / "untrained")
    cache_model(tmp_path / "hub", {"main": tmp_path / "untrained", "trained": dense_folder})
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    run = fit("--model.name_or_path=example/small", "--model.revision=trained", "--trainer.max_epochs=0")
    assert tiny.results_of(run)["dense"] == tiny.results_of(finished)["dense"]
    module = zssvd_pl.ZSSVDModule.load_from_checkpoint(run / "checkpoints/last.ckpt")
    assert tiny.plain_perplexity(module) == pytest.approx(tiny.perplexities(finished)[0], rel=1e-5)


def test_a_dataset_in_the_cache_is_read_offline(tmp_path, monkeypatch):
    (tmp_path / "MyNotes").mkdir()
    (tmp_path / "MyNotes/train.jsonl").write_text('{"text": "one"}\n{"text": "two"}\n')
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    datasets.load_dataset(str(tmp_path / "MyNotes"), cache_dir=tmp_path / "cache")
    (tmp_path / "cache/my_notes").rename(tmp_path / "cache/example___my_notes")
    assert "".join(sources.Stream("example/MyNotes", "calibration", None)) == "one\n\ntwo"


def test_unk_is_a_word_in_the_presets_and_on_request(monkeypatch):
    core = tokenizers.Tokenizer.from_str(tiny.make_tokenizer().backend_tokenizer.to_str())
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, unk_token="<unk>")
    monkeypatch.setattr(sources.Stream, "documents", lambda *_: [["the <unk> said " * 9]])

    def has_the_token(source, **options):
        data = zssvd_pl.TextDataModule([], [source], seq_len=8, **options)
        (windows,) = data.read(Reader(tokenizer, None, 999), Progress(), calibrating=False).sets.values()
        return tokenizer.unk_token_id in windows

    assert [has_the_token("ptb"), has_the_token("me/set", split_special_tokens=True)] == [False, False]
    assert [has_the_token("me/set"), has_the_token("ptb", split_special_tokens=False)] == [True, True]


def http_error(status, kind):
    response = types.SimpleNamespace(
        status_code=status, headers={"Retry-After": "2"}, request=None, text="", content=b""
    )
    return kind(f"{status} error", response=response)


@pytest.mark.parametrize(
    ("status", "kind", "words"),
    [
        (429, "HfHubHTTPError", "busy.*429.*Try again"),
        (503, "HfHubHTTPError", "busy.*503.*Try again"),
        (401, "GatedRepoError", "accept its terms.*hf auth login"),
        (404, "RepositoryNotFoundError", "example/other; check the name"),
    ],
)
def test_the_hubs_errors_say_what_to_do(status, kind, words, monkeypatch):
    def failing(*_, **__):
        raise OSError("Something general") from http_error(status, getattr(huggingface_hub.errors, kind))

    monkeypatch.setattr(transformers.AutoConfig, "from_pretrained", failing)
    with pytest.raises(zssvd_pl.ZSSVDError, match=words):
        zssvd_pl.load("example/other")


@pytest.mark.slow
def test_a_real_model_by_its_hub_id(download, online, inputs, tmp_path):
    options = [f"--model.name_or_path={download('distilbert/distilgpt2')}", "--model.retention=0.9", "--prompts=[]"]
    options += [f"--data.calibration={inputs}/text.txt", "--data.seq_len=128", "--data.calibration_windows=8"]
    options += ["--model.include=[attn]", "--trainer.max_epochs=0", "--trainer.accelerator=cpu"]
    subprocess.run([sys.executable, "-m", "zssvd_pl", "fit", *options], cwd=tmp_path, env=online, check=True)
    folder = tmp_path / "zssvd-run/model"
    model, words = zssvd_pl.load(folder), transformers.AutoTokenizer.from_pretrained(folder)
    written = model.generate(**words("one, two, three, four,", return_tensors="pt"), max_new_tokens=3, do_sample=False)
    assert "five" in words.decode(written[0])
    assert huggingface_hub.ModelCard.load(folder / "README.md").data.base_model == "distilbert/distilgpt2"
