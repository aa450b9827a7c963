"""A vLLM plugin for the models that zssvd_pl exports. Only `quantization`, `methods` and `models` import vLLM."""


def register() -> None:
    """vLLM calls this in each of its processes."""
    from . import quantization  # noqa: F401 (it registers itself)
