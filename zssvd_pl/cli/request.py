"""The command line of `zssvd compress`."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from zssvd_pl import recipes
from zssvd_pl.cli.arguments import pairs_of
from zssvd_pl.cli.guesses import OWN_OPTIONS
from zssvd_pl.cli.parser import split_positionals
from zssvd_pl.compression.plan.method import SIZES
from zssvd_pl.data.sources import members
from zssvd_pl.errors import require
from zssvd_pl.release.runtimes import RUNTIMES, Runtime, runtime_named
from zssvd_pl.release.sizing import spelt
from zssvd_pl.runtime.sizes import parse_size

_REPLACED = {f"--model.{name}": "--size" for name in SIZES} | {"--model.name_or_path": "MODEL"}
_REPLACED |= {"--trainer.default_root_dir": "--output", "--ckpt_path": "the same command again"}
_CONTEXT = 8192


class Request(NamedTuple):
    """`options` are those that go to `fit` as they are."""

    model: str
    runtime: Runtime
    sizes: list[str]
    fits: int | None
    context: int
    texts: list[str]
    output: Path | None
    options: list[str]

    @property
    def writes_text(self) -> bool:
        return not self.texts and not self.sets("data.calibration")

    def sets(self, key: str) -> bool:
        """Whether the options do, themselves or in a config."""
        section, name = key.split(".")
        pairs = pairs_of(self.options)
        configs = (recipes.read(value) for option, value in pairs if option in ("-c", "--config") and value)
        return f"--{key}" in dict(pairs) or any(name in config.get(section, {}) for config in configs)


def parse_request(arguments: list[str]) -> Request:
    models, rest = split_positionals(arguments)
    require(len(models) == 1, "Give one model: zssvd compress MODEL --for RUNTIME. Several sizes are --size A,B.")
    own, options = defaultdict[str, list[str]](list), []
    for option, value in pairs_of(rest):
        require(option not in _REPLACED, f"In `compress`, {_REPLACED.get(option)} stands for {option}.")
        if option in OWN_OPTIONS:
            require(value, f"{option} needs a value; see --help.")
            own[option].append(str(value))
        else:
            options.append(option if value is None else f"{'--config' if option == '-c' else option}={value}")
    require(own["--for"], f"Say where it is to run: --for {', '.join(RUNTIMES)}.")
    require(not (own["--size"] and own["--fits"]), "Give --size or --fits, not both.")
    runtime, context = runtime_named(own["--for"][-1]), own["--context"][-1] if own["--context"] else str(_CONTEXT)
    require(context.isdecimal() and int(context), f"--context is a number of tokens; got {context!r}.")
    for text in own["--text"][1:] and own["--text"]:
        require(members([text]) == [text], f"--text {text} does not exist; a dataset on the hub is OWNER/NAME.")
    sizes = [spelt(size) for listed in own["--size"] or [runtime.default_size] for size in listed.split(",")]
    fits = parse_size(own["--fits"][-1], "--fits") if own["--fits"] else None
    output = Path(own["--output"][-1]).expanduser().resolve() if own["--output"] else None
    return Request(models[0], runtime, list(dict.fromkeys(sizes)), fits, int(context), own["--text"], output, options)
