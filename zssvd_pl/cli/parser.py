"""An argument parser whose errors are one line, with the nearest known name."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal, NoReturn

from jsonargparse import ArgumentParser

from zssvd_pl.errors import ZSSVDError, require, suggestion

DType = Literal["auto", "bfloat16", "float16", "float32"]

_UNKNOWN = re.compile(
    r"unrecognized arguments: --([\w.+-]+)"
    r"|Group '([\w.]+)' does not accept option '(.+?)'|Option '(.+?)' is not accepted"
)


class Parser(ArgumentParser):
    further_options: Sequence[str] = ()  # that were taken out before

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        options = [name[2:] for action in self._actions for name in action.option_strings if name.startswith("--")]
        options, message = options + [name[2:] for name in self.further_options], " ".join(message.split())
        if unknown := _UNKNOWN.search(message):
            word = ".".join(filter(None, unknown.groups()))
            raise ZSSVDError(f"Unknown option {word}.{suggestion(word, options)} See --help.")
        if mistyped := re.search(r'Parser key "(.+?)": .*?(Expected .+?)(?: - | Given|$)', message):
            given = message.partition("Given value: ")[2]
            raise ZSSVDError(f"--{mistyped[1]}: {mistyped[2]}{f'; got {given}' if given else ''}"[:400])
        raise ZSSVDError(message[:400])


def split_positionals(arguments: list[str], switches: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """The words that belong to no option, and the others. `switches` may stand without a value."""
    loose, rest = list[str](), list[str]()
    for before, word in itertools.pairwise(["", *arguments]):
        open_option = before.startswith("-") and "=" not in before and before in rest[-1:]
        is_value = open_option and (before not in switches or word in ("true", "false"))
        (rest if word.startswith("-") or is_value else loose).append(word)
    return loose, rest


def call(function: Callable[..., Any], arguments: list[str], names: Sequence[str] = ()) -> Any:
    """Run a function with its arguments taken from the command line. Its first ones, the `names`, have no option."""
    parser = Parser(prog=f"zssvd {function.__name__}")
    switches = {f"--{name}" for name, kind in function.__annotations__.items() if kind is bool}
    parser.add_function_arguments(function, skip={len(names)} if names else None)
    given: list[Any] = []
    if names:  # the last takes all that are left
        loose, arguments = split_positionals(arguments, switches)
        require(
            len(loose) >= len(names),
            f"Give {' and '.join(map(str.upper, names))}; see `zssvd {function.__name__} --help`.",
        )
        given = [*loose[: len(names) - 1], loose[len(names) - 1 :]]
    arguments = [  # a bare switch means true
        f"{argument}=true" if argument in switches and following.startswith("--") else argument
        for argument, following in itertools.pairwise([*arguments, "--"])
    ]
    options = parser.parse_args(arguments).as_dict()
    if "require" in options:  # each one counts
        words = [
            part for word in arguments for part in (word.split("=", 1) if word.startswith("--require=") else [word])
        ]
        options["require"] = [value for option, value in itertools.pairwise(words) if option == "--require"]
    return function(*given, **options)
