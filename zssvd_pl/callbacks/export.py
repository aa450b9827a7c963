"""Writes the chosen iteration as a Hugging Face folder, with its model card."""

import re
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.method import CHOICES
from zssvd_pl.model import export
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.runtime.workspace import format_size


class Export(Callback):
    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        module: ZSSVDModule = pl_module
        run, folder = module._run, Path(trainer.default_root_dir, "model")
        best = module._export == "best"
        with run.progress.phase("export"):
            iteration = run.return_to_best() if best else run.iteration
            if module._writes_model:
                write_model(module, iteration, folder)
        run.results.exported_iteration = iteration
        run.progress.say(describe_sizes(run.report().sizes))
        why = "the best on held-back calibration text" if best else "the last"
        loading = f" Load it with:\n  zssvd_pl.load({str(folder)!r})" * module._writes_model
        run.progress.say(f"Exported iteration {iteration}, {why}.{loading}")


def write_model(module: ZSSVDModule, iteration: int, folder: Path, dense: bool = False) -> None:
    """Write the module's current weights. Collective."""
    source, snapshot = module._source, module._run.weights.gather()
    if module._run.ranks.rank == 0:
        model = (export.expanded_model if dense else export.compressed_model)(source.model, *snapshot)
        export.save(model, source.tokenizer, model_card(module.results, iteration, dense), folder)


def describe_sizes(sizes: dict[str, float]) -> str:
    return (
        f"Target matrices: {format_size(sizes['dense_target_bytes'])} -> {format_size(sizes['target_bytes'])} "
        f"(retention {sizes['retention']:.4f}). Whole model: {format_size(sizes['dense_model_bytes'])} -> "
        f"{format_size(sizes['model_bytes'])} ({sizes['model_retention']:.4f})."
    )


def model_card(results: dict[str, Any], iteration: int, dense: bool) -> str:
    settings = results["settings"]["model"]
    name = settings["name_or_path"]
    name = _plain(Path(name).name if Path(name).is_absolute() else name)  # a card is public; a path is not
    scores = results["iterations"][iteration]["perplexity"]
    rows = "".join(f"| {_plain(key)} | {results['dense'][key]:.5g} | {value:.5g} |\n" for key, value in scores.items())
    if dense:
        size = "The factors are multiplied out, so this is a stock checkpoint that saves no space or time."
        loading = "model = AutoModelForCausalLM.from_pretrained(FOLDER)"
    else:
        size = describe_sizes(results["sizes"])
        loading = (
            "model = zssvd_pl.load(FOLDER)  # runs no code from the folder\n"
            "model = AutoModelForCausalLM.from_pretrained(FOLDER, trust_remote_code=True)  # needs no zssvd_pl\n"
            "# Any other way fails with a size mismatch."
        )
    return (
        "---\nlibrary_name: transformers\npipeline_tag: text-generation\ntags: [zssvd, low-rank]\n---\n\n"
        f"# {name}, compressed\n\n"
        f"A low-rank version of {name}, whose licence applies. Made by zssvd_pl, which builds on Zero Sum SVD "
        f"(arXiv 2602.02848), with {', '.join(_plain(settings[key]['class_path']) for key in CHOICES)}; "
        f"iteration {iteration}.\n\n{size}\n\n"
        f"| perplexity on | dense | this model |\n| --- | --- | --- |\n{rows}\n```python\n{loading}\n```\n"
    )


def _plain(text: str) -> str:
    """Markdown that shows `text` as it is."""
    return re.sub(r"[^\w .,-]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"&#{ord(match[0])};", text)
