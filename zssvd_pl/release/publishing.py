"""The folder that is ready to publish, and the one beside it that holds its runs."""

import filecmp
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

from zssvd_pl.errors import require
from zssvd_pl.release.card import Entry, release_card
from zssvd_pl.release.runtimes import Runtime
from zssvd_pl.release.sizing import Size
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.files import atomic, is_vacant, write_text


def file_stem(model: str) -> str:
    """Without a type of its own, by which the hub would otherwise label every file."""
    name = re.sub(r"([.-](I?Q\d\w*|B?F16|F32))?(-\d{5}-of-\d{5})?\.gguf$", "", Path(model).name, flags=re.IGNORECASE)
    return re.sub(r"[^\w.-]+", "-", name).strip("-.") or "model"


class Release:
    """Each size has a run of its own, whose files are linked into `folder`, or copied where they cannot be."""

    def __init__(self, folder: Path, model: str, runtime: Runtime) -> None:
        self.folder, self.runs = folder, folder.with_name(f"{folder.name}.runs")
        self._stem, self._runtime, self._record = file_stem(model), runtime, self.runs / "release.json"
        about = {"model": model, "recipe": runtime.recipe}
        self._saved = json.loads(self._record.read_bytes()) if self._record.exists() else {}
        require(
            self._saved or is_vacant(folder), f"{folder} exists, and is not from this command; choose a new --output."
        )
        require(
            not self._saved or self._saved["about"] == about,
            f"{folder} is for another model or runtime; choose a new --output.",
        )
        self._saved = self._saved or {"about": about, "entries": {}, "card": ""}

    @property
    def tags(self) -> dict[str, str]:
        """Of the sizes that are there already, by their label."""
        return {label: entry["tag"] for label, entry in self._saved["entries"].items()}

    def run_of(self, size: Size) -> Path:
        return self.runs / size.label

    def add(self, size: Size, results: dict[str, Any], licence: dict[str, Any], cache: tuple[int, int]) -> Entry:
        """`cache` is a context, and the bytes that it takes."""
        write_text(self._record, json.dumps(self._saved, indent=1))  # the folder is ours from here on
        run, name = self.run_of(size), f"{self._stem}-{size.tag}"
        paths = self._gguf_files(run, name) if self._runtime.is_gguf else [self._model_folder(run, name)]
        files = [file for path in paths for file in ([path] if path.is_file() else path.glob("*.safetensors"))]
        scores = results["iterations"][results["exported_iteration"]]
        measures = (scores[metric]["held_back"] for metric in ("kl", "top1"))
        entry = Entry(size.tag, paths[0].name, sum(file.stat().st_size for file in files), *measures)
        self._saved["entries"][size.label] = entry._asdict()
        entries = [Entry(**one) for one in self._saved["entries"].values() if (self.folder / one["name"]).exists()]
        card = release_card(results, entries, self._runtime, licence, cache, self._companions())
        self._write_card(card)
        return entry

    def _write_card(self, card: str) -> None:
        """One that has been edited is left alone."""
        path = self.folder / "README.md"
        if path.exists() and digest(path.read_text(encoding="utf-8", errors="replace")) != self._saved["card"]:
            write_text(self.folder / "README.new.md", card)
        else:
            write_text(path, card)
            self._saved["card"] = digest(path.read_text(encoding="utf-8"))
        write_text(self._record, json.dumps(self._saved, indent=1))

    def _companions(self) -> list[str]:
        return sorted(file.name for file in self.folder.iterdir() if file.suffix in (".gguf", ".Modelfile"))

    def _gguf_files(self, run: Path, name: str) -> list[Path]:
        parts = {file.name: name + file.name.removeprefix("model") for file in sorted(run.glob("model*.gguf"))}
        names = parts | {file.name: f"mmproj-{self._stem}-F16.gguf" for file in run.glob("mmproj-model.gguf")}
        for old, new in names.items():
            with atomic(self.folder / new) as partial:
                _link(run / old, partial)
        if (run / "Modelfile").exists():
            mark, *lines = (run / "Modelfile").read_text(encoding="utf-8").split("\n")
            sources = [f"FROM ./{new}" for new in names.values()]
            write_text(self.folder / f"{name}.Modelfile", "\n".join([mark, *sources, *lines[len(sources) :]]))
        return [self.folder / new for new in parts.values()]

    def _model_folder(self, run: Path, name: str) -> Path:
        def copy(source: str, target: str) -> None:
            (_link if source.endswith(".safetensors") else shutil.copyfile)(source, target)

        if not (self.folder / name).exists() or not _same_weights(run / self._runtime.output, self.folder / name):
            with atomic(self.folder / name) as partial:
                shutil.copytree(run / self._runtime.output, partial, copy_function=copy)
        return self.folder / name


def _link(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _same_weights(ours: Path, published: Path) -> bool:
    """Then the folder stays, with whatever has been added to it."""
    files = [file.name for file in ours.glob("*.safetensors")]
    return filecmp.cmpfiles(ours, published, files, shallow=False)[0] == files
