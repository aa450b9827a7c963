"""The programs that `--for` names. This imports nothing heavy, as the help lists them."""

from typing import NamedTuple

from zssvd_pl.errors import require, suggestion


class Runtime(NamedTuple):
    """`suffix` ends the default name of a release.

    Attributes:
        counts_embeddings: A size in bits is that of all matrices, as its users know it from their other tools.
        names_storage: Its name says in which numbers the weights are, so no other storage may be chosen.
        head_bits: A size in bits is that of the blocks, and leaves so many more for each weight of the head.
    """

    recipe: str
    suffix: str
    default_size: str
    counts_embeddings: bool = False
    names_storage: bool = False
    head_bits: int = 0

    @property
    def is_gguf(self) -> bool:
        return self.recipe == "gguf"


RUNTIMES = {
    **dict.fromkeys(("llama.cpp", "ollama"), Runtime("gguf", "GGUF", "Q4_K_M", counts_embeddings=True)),
    "vllm": Runtime("vllm", "vllm", "4.5bpw"),
    "transformers": Runtime("trellis", "zssvd", "4bpw"),
    "mlx": Runtime("mlx", "MLX", "4.5bpw", counts_embeddings=True),
    "exl3": Runtime("exl3", "exl3", "4bpw", head_bits=6),
    "nvfp4": Runtime("nvfp4", "NVFP4", "4.51bpw", names_storage=True),
    "fp8": Runtime("fp8", "FP8", "8.1bpw", names_storage=True),
}


def runtime_named(name: str) -> Runtime:
    known = list(RUNTIMES)
    require(name.lower() in known, f"--for takes {', '.join(known)}; got {name}.{suggestion(name.lower(), known)}")
    return RUNTIMES[name.lower()]
