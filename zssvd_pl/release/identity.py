"""What a release is a function of: its source, its text and its settings."""

from typing import Any

from zssvd_pl.compression.plan.method import SIZES
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.state.results import versions
from zssvd_pl.data.datamodule import Reader
from zssvd_pl.job import Job
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.fingerprints import flattened
from zssvd_pl.release.request import Request
from zssvd_pl.report.card import shown_name
from zssvd_pl.runtime.cache import checksum, digest
from zssvd_pl.runtime.converter import cached_converter
from zssvd_pl.runtime.files import file_digest

_OF_SERVING = ("accept", "context", "sequences")  # they change no weight
_OF_NO_EFFECT = ("calibration", "evaluation", "batch_size", "prompts")  # the first two count by their tokens


def identity(request: Request, job: Job, plan: Plan, text: str) -> dict[str, Any]:
    """All that the sizes of one release have in common, each under the words for it. `text` is its digest."""
    module, source = job.module, job.module.source
    model = {key: value for key, value in module.method.describe().items() if key not in SIZES}
    model |= {key: value for key, value in vars(plan.format.options).items() if key not in _OF_SERVING}
    model |= {"export": job.settings["model"].get("export", "best")}
    data = {key: value for key, value in job.data.settings.items() if key not in _OF_NO_EFFECT}
    trainer = {"max_epochs": job.settings["trainer"].get("max_epochs"), "precision": plan.work.precision}
    options = flattened({"model": model, "data": data, "trainer": trainer}, "--")
    return {
        "--for": request.runtime.recipe,
        "the digest of the model's weights": digest(source.fingerprints),
        **{f"{key} in the model's config": value for key, value in source.settings.items()},
        **{key.replace(".init_args", "").removesuffix(".class_path"): value for key, value in options},
        "the digest of the text, as the tokenizer and its chat template give it,": text,
    }


def trimmings(source: SourceModel) -> str:
    """A digest of all else that reaches the files. If only this differs, they are written anew from the checkpoints."""
    tokenizer = Reader.of(source.skeleton, source.tokenizer).fingerprint(), source.tokenizer.special_tokens_map
    files = {name: file_digest(path) for name, path in source.companions().items()}
    about = shown_name(source.name), source.reader.card(), source.model.generation_config.to_diff_dict()
    return digest(tokenizer, files, about, checksum(source.unused), versions()["zssvd_pl"], cached_converter().exists())
