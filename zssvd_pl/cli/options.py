"""The options that several commands share."""

from typing import Any, Literal

from zssvd_pl.errors import require
from zssvd_pl.model.folder import load_model
from zssvd_pl.model.source.architectures import auto_class, quantization_method, scheme_groups
from zssvd_pl.model.source.dense import reader_of, reading
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.progress import log

DType = Literal["auto", "bfloat16", "float16", "float32"]


def require_positive(**options: int | None) -> None:
    for name, value in options.items():
        require(value is None or value >= 1, f"--{name} must be at least 1; got {value}.")


def load_on_host(name: str, trust_remote_code: bool, revision: str | None, **options: Any) -> Any:
    with HOST:
        return load_model(name, trust_remote_code, revision=revision, **options)


def load_to_score(name: str, trust_remote_code: bool, revision: str | None, **options: Any) -> Any:
    """compressed-tensors would unpack a model in its first pass, which a probe cannot follow."""
    reader = reader_of(name, {"revision": revision, "trust_remote_code": trust_remote_code})
    with HOST, reading(f"the model {name}"):
        if quantization_method(config := reader.config()) != "compressed-tensors":
            return load_on_host(name, trust_remote_code, revision, **options)
        if any(group.get("input_activations") for group in scheme_groups(config)):
            log.warning("Notice: %s is scored without the rounding of its activations, which loses more.", name)
        return reader.model(auto_class(config, name), config, options.get("dtype"))[0].eval()
