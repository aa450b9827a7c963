"""The programs that `--for` names."""

from typing import NamedTuple

from zssvd_pl.errors import require, suggestion


class Runtime(NamedTuple):
    """`output` is what its recipe writes in a run's folder, and `suffix` ends the default name of a release.

    With `counts_embeddings` a size in bits is that of all matrices, as its users know it from their other tools.
    """

    name: str
    recipe: str
    output: str
    suffix: str
    default_size: str
    counts_embeddings: bool = False

    @property
    def is_gguf(self) -> bool:
        return self.recipe == "gguf"


RUNTIMES = {
    runtime.name: runtime
    for runtime in (
        Runtime("llama.cpp", "gguf", "model.gguf", "GGUF", "Q4_K_M", counts_embeddings=True),
        Runtime("ollama", "gguf", "model.gguf", "GGUF", "Q4_K_M", counts_embeddings=True),
        Runtime("vllm", "vllm", "vllm", "vllm", "4.5bpw"),
        Runtime("transformers", "trellis", "model", "zssvd", "4bpw"),
        Runtime("mlx", "mlx", "mlx", "MLX", "4.5bpw", counts_embeddings=True),
        Runtime("nvfp4", "nvfp4", "vllm", "NVFP4", "4.51bpw"),
        Runtime("fp8", "fp8", "vllm", "FP8", "8.1bpw"),
    )
}


def runtime_named(name: str) -> Runtime:
    known = list(RUNTIMES)
    require(name.lower() in known, f"--for takes {', '.join(known)}; got {name}.{suggestion(name.lower(), known)}")
    return RUNTIMES[name.lower()]
