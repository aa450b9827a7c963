"""A running server with OpenAI's interface, as a model that answers. Nothing but its URL is contacted."""

import json
import os
import statistics
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.evaluation.answers import Answer, Question
from zssvd_pl.runtime.progress import Progress

_KEY, _OPENAIS_KEY = "ZSSVD_API_KEY", "OPENAI_API_KEY"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PATIENCE = 600  # seconds, for the next token


class Speed(NamedTuple):
    """The median seconds to the first token, and the tokens a second of all requests together."""

    first_token: float
    tokens_per_second: float


def is_url(name: str) -> bool:
    return name.lower().startswith(("http://", "https://"))


class Server:
    """`url` may end in #MODEL, for a server that has several."""

    def __init__(self, url: str) -> None:
        import openai

        parts = urlsplit(url)
        require(not (parts.username or parts.password or parts.query), f"A URL may hold no key or query; set {_KEY}.")
        self._base = parts._replace(
            path=parts.path.rstrip("/").removesuffix("/chat/completions") or "/v1", fragment=""
        ).geturl()
        is_meant = parts.hostname in _LOOPBACK or self._base == os.environ.get("OPENAI_BASE_URL", "").rstrip("/")
        self._key = os.environ.get(_KEY) or (is_meant and os.environ.get(_OPENAIS_KEY)) or "no-key"
        self._client = openai.OpenAI(
            base_url=self._base,
            api_key=self._key,
            organization="",
            project="",
            timeout=openai.Timeout(_PATIENCE, connect=10),
            max_retries=0,  # a second try would count as the first one's time
            http_client=openai.DefaultHttpxClient(follow_redirects=False, trust_env=False),
        )
        with self._explained():
            names = [model.id for model in self._client.models.list()]
        self._model = parts.fragment or "".join(names[:1])
        require(
            len(names) == 1 if not parts.fragment else {self._model, f"{self._model}:latest"} & {*names},
            f"{self._base} serves {', '.join(names[:20]) or 'no model'}; name one, as in {self._base}#MODEL.",
        )

    def answer(
        self, questions: Sequence[Question], count: int, concurrency: int, progress: Progress
    ) -> tuple[list[Answer], Speed]:
        self._ask(Question([{"role": "user", "content": "Hello"}]), 1)  # which may load the model
        pool, start = ThreadPoolExecutor(concurrency), time.perf_counter()
        try:
            asked = pool.map(lambda question: self._ask(question, count), questions)
            answers, waits, tokens = zip(
                *progress.track(asked, f"Asking {self._base}", total=len(questions)), strict=True
            )
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return list(answers), Speed(statistics.median(waits), sum(tokens) / (time.perf_counter() - start))

    def _ask(self, question: Question, count: int) -> tuple[Answer, float, int]:
        options: dict[str, Any] = {"tools": question.tools} if question.tools else {}
        options |= {"temperature": 0, "max_tokens": count, "stream": True, "stream_options": {"include_usage": True}}
        start, times, finish, used = time.perf_counter(), [], None, 0
        text, thinking, calls = "", "", dict[int, dict[str, str]]()
        with self._explained():
            for chunk in self._client.chat.completions.create(
                model=self._model, messages=list(map(_as_sent, question.turns)), **options
            ):
                used = chunk.usage.completion_tokens if chunk.usage else used
                for choice in chunk.choices[:1]:
                    delta, finish = choice.delta, choice.finish_reason or finish
                    reasoning = getattr(delta, "reasoning_content", None) or getattr(delta, "reasoning", None) or ""
                    text, thinking = text + (delta.content or ""), thinking + reasoning
                    for part in delta.tool_calls or ():
                        call = calls.setdefault(part.index, {"name": "", "arguments": ""})
                        call |= {key: call[key] + (getattr(part.function, key, None) or "") for key in call}
                    times += [time.perf_counter()] if delta.content or reasoning or delta.tool_calls else []
        require(finish, f"{self._base} broke off an answer; see its log.")
        answer = Answer.of(text, finish != "length", calls=list(calls.values()))
        answer = answer._replace(thought=bool(text.strip() or calls)) if thinking.strip() else answer
        return answer, [*times, time.perf_counter()][0] - start, used or len(times)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # its own, those of its HTTP library, or any from an answer of another shape
            status = getattr(error, "status_code", None)
            fix = (
                f"Set {_KEY} to its key." if status in (401, 403) else "Check that it runs, and has OpenAI's interface."
            )
            cause = first_line(error).replace(self._key, "KEY").rstrip(".")
            raise ZSSVDError(f"The server at {self._base} fails ({cause}). {fix}") from None


def _as_sent(turn: dict[str, Any]) -> Any:
    """There a call's arguments are a text of JSON."""
    calls = []
    for number, call in enumerate(turn.get("tool_calls") or ()):
        function = dict(call.get("function", call))
        function["arguments"] = text if isinstance(text := function.get("arguments", {}), str) else json.dumps(text)
        calls.append({"id": call.get("id", f"call{number:05d}"), "type": "function", "function": function})
    kept = {key: turn[key] for key in ("role", "content", "name", "tool_call_id") if key in turn}
    return kept | ({"tool_calls": calls} if calls else {})
