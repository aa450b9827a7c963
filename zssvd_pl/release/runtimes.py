"""The programs that `--for` names."""

from typing import NamedTuple

from zssvd_pl.errors import require, suggestion


class Runtime(NamedTuple):
    """`output` is what its recipe writes in a run's folder, and `suffix` ends the default name of a release."""

    name: str
    recipe: str
    output: str
    suffix: str
    default_size: str

    @property
    def is_gguf(self) -> bool:
        return self.recipe == "gguf"


RUNTIMES = {
    runtime.name: runtime
    for runtime in (
        Runtime("llama.cpp", "gguf", "model.gguf", "GGUF", "Q4_K_M"),
        Runtime("ollama", "gguf", "model.gguf", "GGUF", "Q4_K_M"),
        Runtime("vllm", "vllm", "vllm", "vllm", "4.5bpw"),
        Runtime("transformers", "trellis", "model", "zssvd", "4bpw"),
    )
}


def runtime_named(name: str) -> Runtime:
    known = list(RUNTIMES)
    require(name.lower() in known, f"--for takes {', '.join(known)}; got {name}.{suggestion(name.lower(), known)}")
    return RUNTIMES[name.lower()]
