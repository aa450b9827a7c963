import os

os.environ.update(HF_HUB_OFFLINE="1", OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false")

import gc
import subprocess
import sys

import huggingface_hub
import pytest
import transformers

from tests import tiny


def pytest_addoption(parser):
    parser.addoption("--device", choices=["simulated", "cuda"], help="run tests/device, and only that, on this device")
    parser.addoption("--vllm", action="store_true", help="run tests/serving, and only that")
    parser.addoption("--shard", default="0/1", help="I/N runs every Nth test from the Ith on")


def pytest_ignore_collect(collection_path, config):
    """The simulated device changes torch for good, so its tests need a process of their own."""
    if collection_path.name.startswith("test_"):
        asked = "device" if config.getoption("--device") else "serving" if config.getoption("--vllm") else None
        folder = collection_path.parent.name
        return (folder != asked if asked else folder in ("device", "serving")) or None


def pytest_collection_modifyitems(items, config):
    first, count = map(int, config.getoption("--shard").split("/"))
    items[:] = items[first::count]


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through all that torch and transformers have imported


@pytest.fixture(autouse=True)
def _charts_only_where_they_are_read(request, monkeypatch):
    """Drawing them takes half of a tiny run. The recipes as they ship, and the session's own runs, keep theirs."""
    if request.path.parent.name != "report" and request.path.stem not in ("test_commands", "test_recipes"):
        for chart in ("lines", "bars"):
            monkeypatch.setattr(f"zssvd_pl.report.charts.{chart}", lambda *_, **__: "<svg></svg>")


@pytest.fixture(scope="session", autouse=True)
def _private_caches(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    transformers.dynamic_module_utils.HF_MODULES_CACHE = str(tmp_path_factory.mktemp("modules"))


@pytest.fixture(scope="session")
def online():
    """The environment for a process that may use the hub, with this one's cache."""
    return os.environ | {"HF_HUB_OFFLINE": "0", "HF_HUB_CACHE": huggingface_hub.constants.HF_HUB_CACHE}


@pytest.fixture(scope="session")
def download(online):
    """Brings a real model into the cache and gives its id back. With no hub in reach the test is skipped."""
    script = "import sys; from zssvd_pl.model.source.dense import SourceModel as S; one = S(sys.argv[1])\n"
    script += "one.tokenizer, one.model"

    def fetch(name):
        done = subprocess.run([sys.executable, "-c", script, name], env=online, capture_output=True, text=True)
        if "cannot be reached" in done.stderr:
            pytest.skip(f"{name} needs a model hub")
        assert done.returncode == 0, done.stderr
        return name

    return fetch


@pytest.fixture(scope="session")
def tokenizer():
    return tiny.make_tokenizer()


@pytest.fixture(scope="session")
def trained():
    return tiny.train(tiny.make_model(initializer_range=0.15))


@pytest.fixture(scope="session")
def inputs(tmp_path_factory, trained, tokenizer):
    """A folder with a sharded model under an awkward name, and two texts."""
    folder = tmp_path_factory.mktemp("inputs")
    trained.save_pretrained(folder / "my model-1.5", max_shard_size="50kB")
    tokenizer.save_pretrained(folder / "my model-1.5")
    (folder / "text.txt").write_text(tiny.TEXT, encoding="utf-8")
    (folder / "other.txt").write_text(tiny.OTHER_TEXT, encoding="utf-8")
    return folder


@pytest.fixture(scope="session")
def dense_folder(inputs):
    return inputs / "my model-1.5"


@pytest.fixture(scope="session")
def fit_arguments(inputs, dense_folder):
    """The command line of a small run; further arguments override it."""

    def arguments(run, *more):
        options = {
            "model.name_or_path": dense_folder,
            "model.retention": 0.6,
            "model.statistics_dir": run.parent / "statistics",
            "data.calibration": inputs / "text.txt",
            "data.evaluation": f"[{inputs / 'other.txt'}]",
            "data.seq_len": tiny.SEQ_LEN,
            "data.calibration_windows": 41,
            "data.evaluation_windows": 5,
            "data.held_back_windows": 7,
            "data.batch_size": 8,
            "data.prompts": "[]",
            "trainer.accelerator": "cpu",
            "trainer.max_epochs": 2,
            "trainer.default_root_dir": run,
        }
        return ["fit", *(f"--{key}={value}" for key, value in options.items()), *map(str, more)]

    return arguments


@pytest.fixture
def fit(fit_arguments, tmp_path):
    def run(*more, name="run"):
        tiny.zssvd(*fit_arguments(tmp_path / name, *more))
        return tmp_path / name

    return run


@pytest.fixture(scope="session")
def finished(fit_arguments, tmp_path_factory):
    """An unbroken run of the paper's method with two iterations. Tests only read it."""
    run = tmp_path_factory.mktemp("finished") / "run"
    tiny.zssvd(*fit_arguments(run, "--data.prompts=null"))
    return run


@pytest.fixture
def never_undone(monkeypatch):
    """For tests of what distillation trains. Whether so little text lowers the KL is luck, which differs among CPUs."""
    monkeypatch.setattr("zssvd_pl.Distillation.undoes_setbacks", False)


@pytest.fixture
def refused(capsys):
    """Calls a command that must fail, and gives its one line."""

    def call(command, *arguments, **options):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            command(*arguments, **options)
        assert stop.value.code == 1
        line = capsys.readouterr().err.splitlines()[-1]
        assert line.startswith("error: ")
        return line

    return call
