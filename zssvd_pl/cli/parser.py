"""An argument parser whose errors are one line, with the nearest known name."""

import itertools
import re
from collections.abc import Callable
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from zssvd_pl.errors import ZSSVDError, suggestion

_UNKNOWN = re.compile(
    r"unrecognized arguments: --([\w.+-]+)"
    r"|Group '([\w.]+)' does not accept option '(.+?)'|Option '(.+?)' is not accepted"
)


class Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        options = [name[2:] for action in self._actions for name in action.option_strings if name.startswith("--")]
        message = " ".join(message.split())
        if unknown := _UNKNOWN.search(message):
            word = ".".join(filter(None, unknown.groups()))
            raise ZSSVDError(f"Unknown option {word}.{suggestion(word, options)} See --help.")
        if mistyped := re.search(r'Parser key "(.+?)": .*?(Expected .+?)(?: - | Given|$)', message):
            given = message.partition("Given value: ")[2]
            raise ZSSVDError(f"--{mistyped[1]}: {mistyped[2]}{f'; got {given}' if given else ''}"[:400])
        raise ZSSVDError(message[:400])


def call(function: Callable[..., Any], arguments: list[str]) -> None:
    """Run a function with its arguments taken from the command line."""
    parser = Parser(prog=f"zssvd {function.__name__}")
    parser.add_function_arguments(function)
    switches = {f"--{name}" for name, kind in function.__annotations__.items() if kind is bool}
    arguments = [  # a bare switch means true
        f"{argument}=true" if argument in switches and following.startswith("--") else argument
        for argument, following in itertools.pairwise([*arguments, "--"])
    ]
    function(**parser.parse_args(arguments).as_dict())
