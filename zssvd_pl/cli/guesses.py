"""Answering a first guess at the command line with the command that was meant. It imports nothing heavy."""

import itertools
import shlex

from zssvd_pl.errors import ZSSVDError

_VERBS = ("quantize", "quantise", "quant", "convert", "shrink", "run")
_BITS = ("--bits", "--bpw", "--wbits", "--q-bits", "-b")
_RENAMED = {
    **dict.fromkeys(("--quant", "--type", "--qtype", "--outtype", "--sizes", "-q"), "--size"),
    **dict.fromkeys(("--format", "--runtime", "--target", "--to"), "--for"),
    **dict.fromkeys(("--out", "--output-dir", "--output_dir", "--outfile", "-o"), "--output"),
    **dict.fromkeys(("--dataset", "--calibration", "--calib"), "--text"),
}
_MODEL = ("--model", "--model_name", "--model-name", "--model_id", "-m")
OWN_OPTIONS = ("--for", "--size", "--fits", "--context", "--text", "--output")
_RECIPES = {
    "gguf": "llama.cpp",
    "vllm": "vllm",
    "trellis": "transformers",
    "mlx": "mlx",
    "nvfp4": "nvfp4",
    "fp8": "fp8",
}


def answer_guess(command: str, arguments: list[str], is_known: bool) -> None:
    """Raise with the right command if this looks like a try at `compress`. `fit --model` takes a config, and stays."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("-") else [word])]
    pairs = [(option, value) for option, value in itertools.pairwise(words) if option[:1] == "-" != value[:1]]
    loose = [word for before, word in itertools.pairwise(["", *words]) if word[:1] != "-" != before[:1]]
    options, first = {option for option, _ in pairs}, words[:1] if loose[:1] == words[:1] else []
    foreign = options & {*_BITS, *_RENAMED}
    named = [value for option, value in pairs if option in _MODEL and not value.endswith((".yaml", ".yml", "}"))]
    if command == "compress":
        guessed = bool(foreign or named)
    elif command == "fit":
        guessed = bool(foreign or first or named or options & {*OWN_OPTIONS})
    else:
        guessed = not is_known and (command in _VERBS or "/" in command or command.endswith(".gguf"))
        loose = loose if command in _VERBS else [command]
    if not guessed:
        return
    given, meant = dict(pairs), dict[str, str]()
    for option, value in pairs:
        if option in _BITS:
            meant["--size"] = f"{value}bpw"
        elif option not in (*_MODEL, "--model.name_or_path") and not (option == "--config" and value in _RECIPES):
            meant[_RENAMED.get(option, option)] = value
    runtime = meant.pop("--for", None) or _RECIPES.get(given.get("--config", ""), "llama.cpp")
    model = next(iter([*named, *loose]), given.get("--model.name_or_path", "MODEL"))
    line = ["zssvd", "compress", model, "--for", _RECIPES.get(runtime, runtime), *itertools.chain(*meant.items())]
    raise ZSSVDError(f"The command for this is: {shlex.join(line)}")
