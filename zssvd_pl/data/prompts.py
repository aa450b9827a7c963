"""The prompts whose answers the report shows."""

import os
from pathlib import Path
from typing import Any

from zssvd_pl.data import formats
from zssvd_pl.data.chats import Chat, templated
from zssvd_pl.data.decoding import open_text
from zssvd_pl.data.sources import Stream
from zssvd_pl.errors import require

DEFAULT_PROMPTS = [
    "What is the capital of Australia?",
    "Explain why the sky is blue.",
    "Write a Python function to add two numbers.",
]


def read_prompts(prompts: str | os.PathLike | list[str]) -> list[str]:
    """The given ones, or a file's lines, records or first questions. Blank ones do not count."""
    if isinstance(prompts, list):
        require(all(isinstance(prompt, str) for prompt in prompts), "--prompts must be a file or a list of strings.")
        return [prompt for prompt in prompts if prompt.strip()]
    name, _, encoding = os.fspath(prompts).partition("::encoding=")
    path = Path(name).expanduser()
    require(path.is_file(), f"--prompts {prompts} is not a file; give one with a prompt on each line.")
    if formats.suffix(path) in formats.READERS:
        texts = (text for document in Stream(prompts, "evaluation", None).documents() for text in document)
        firsts = (
            next((t["content"] for t in one.turns if t["role"] == "user"), "") if isinstance(one, Chat) else one
            for one in texts
        )
        lines = [text for text in firsts if isinstance(text, str) and text.strip()]
    else:
        with open_text(path, encoding or None) as file:
            lines = [line.strip() for line in file if line.strip()]
    require(lines, f"--prompts {prompts} is empty; write a prompt on each line, or give '[]' for none.")
    return lines


def prompt_ids(prompt: str, tokenizer: Any, chat: bool) -> list[int]:
    """With `chat`, as a user's message in the tokenizer's template."""
    if chat:
        turns = [{"role": "user", "content": prompt}]
        prompt = templated(tokenizer, turns, add_generation_prompt=True)
    return list(tokenizer(prompt, add_special_tokens=not chat).input_ids)
