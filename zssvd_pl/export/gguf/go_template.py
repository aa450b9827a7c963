"""A Go template for Ollama that builds the prompts of a Jinja chat template.

The Jinja is not translated. Probe chats are rendered, the text between their messages is cut out, and further probes
show whether those pieces are all there is to it.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jinja2 import TemplateError

Render = Callable[
    [str | None, Sequence[str]], str
]  # from a system message and the turns, of which the user has the first

_SYSTEM, _TURNS = "Probe-S", ("Probe-U1", "Probe-A1", "Probe-U2")
_OTHER_TURNS = ("Hi there!", "Line one.\n\n- two {3}", "Wieso? 你好", "Because.", 'And "then"')
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_MARKED_DATES = (
    "{% macro strftime_now(scheme) %}\0{{ scheme }}\0{% endmacro %}\n"  # in place of today's date, its format
)
_DATE = re.compile("\0(.*?)\0")


@dataclass(frozen=True)
class Pieces:
    """The text around a chat's messages.

    Attributes:
        opening: Before the user's first message, if there is no system message. It holds any default one.
        system: What stands before and after a system message, in place of the `opening`; None drops the message.
        late: That pair comes just before the user's last message instead, as in Mistral's templates.
    """

    opening: str
    to_assistant: str
    to_user: str
    ending: str
    system: tuple[str, str] | None = None
    late: bool = False

    def render(self, system: str | None, turns: Sequence[str]) -> str:
        """What the Go template gives."""
        said = system.join(self.system) if system and self.system else ""
        text = said if said and not self.late else self.opening
        for number, turn in enumerate(turns):
            text += (self.to_assistant if number % 2 else self.to_user) if number else ""
            text += (said if self.late and number == len(turns) - 1 else "") + turn
        return text + self.ending

    def in_go(self) -> str:
        """A chat that ends with the assistant is continued. A tool's message is taken as the user's."""
        said = "{{ $.System }}".join(map(_literal, self.system)) if self.system else ""
        opening = _literal(self.opening)
        is_last = "and $.System (eq (len (slice $.Messages $i)) 1)"
        lines = [
            '{{- $before := "" }}',
            f"{{{{- if .System }}}}{said}{{{{ else }}}}{opening}{{{{ end }}}}"
            if said and not self.late
            else f'{{{{- "" }}}}{opening}',
            "{{- range $i, $_ := .Messages }}",
            '{{- if eq .Role "assistant" }}'
            + _literal(self.to_assistant)
            + '{{ .Content }}{{ $before = "assistant" }}',
            '{{- else if ne .Role "system" }}',
            '{{- if eq $before "assistant" }}'
            + _literal(self.to_user)
            + '{{ else if $before }}{{ "\\n\\n" }}{{ end }}',
            *([f"{{{{- if {is_last} }}}}{said}{{{{ end }}}}"] if self.late else []),
            '{{- .Content }}{{ $before = "user" }}',
            "{{- end }}{{ end }}",
            '{{- if ne $before "assistant" }}' + _literal(self.ending) + "{{ end }}",
        ]
        return "\n".join(lines)


def go_template(tokenizer: Any, jinja: str, added_bos: str) -> str | None:
    """None if no such pieces give the same prompts. Ollama itself puts the `added_bos` first."""

    def render(system: str | None, turns: Sequence[str]) -> str:
        messages = [{"role": "system", "content": system}] if system else []
        messages += [{"role": ("user", "assistant")[number % 2], "content": turn} for number, turn in enumerate(turns)]
        options = {"tokenize": False, "add_generation_prompt": True, "chat_template": _MARKED_DATES + jinja}
        return str(tokenizer.apply_chat_template(messages, **options)).removeprefix(added_bos)

    try:
        pieces, systems = _pieces(render)
        chats = [(system, _OTHER_TURNS[:count]) for system in systems for count in (1, 3, 5)]
        return pieces.in_go() if all(pieces.render(*chat) == render(*chat) for chat in chats) else None
    except Exception:  # a template can raise anything
        return None


def _pieces(render: Render) -> tuple[Pieces, list[str | None]]:
    """With the system messages to try them on."""
    pieces = Pieces(*re.split("|".join(_TURNS), render(None, _TURNS)))  # type: ignore[arg-type]
    try:
        first, _, last, _ = re.split("|".join(_TURNS), render(_SYSTEM, _TURNS))
    except TemplateError:  # it takes no system message, so that goes before the user's first
        return replace(pieces, system=(pieces.opening, "\n\n")), [None]
    late = _SYSTEM in last
    before, found, after = (last.removeprefix(pieces.to_user) if late else first).partition(_SYSTEM)
    return replace(pieces, system=(before, after) if found else None, late=late), [None, "Be brief.\nAnd kind."]


def _literal(text: str) -> str:
    """As Go strings, so that nothing in it can end the Modelfile's quotes or be taken for an action."""
    pieces = _DATE.split(text)
    return "".join(_date(piece) if number % 2 else _quoted(piece) for number, piece in enumerate(pieces))


def _quoted(text: str) -> str:
    escaped = "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(text, ensure_ascii=False))
    return f"{{{{ {escaped} }}}}" if text else ""


def _date(scheme: str) -> str:
    """Ollama has today's date only as 2026-12-24. Any other field raises a KeyError."""
    year, month, day = (f"slice currentDate {start} {end}" for start, end in ((0, 4), (5, 7), (8, 10)))
    fields = {"%Y": f"{{{{ {year} }}}}", "%m": f"{{{{ {month} }}}}", "%d": f"{{{{ {day} }}}}"}
    for field, length in (("%b", 3), ("%B", None)):
        cases = (f'if eq ({month}) "{number:02d}" }}}}{name[:length]}' for number, name in enumerate(_MONTHS, 1))
        fields[field] = "{{ " + "{{ else ".join(cases) + "{{ end }}"
    return "".join(fields[piece] if piece.startswith("%") else _quoted(piece) for piece in re.split("(%.)", scheme))
