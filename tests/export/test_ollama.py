"""Our files and Modelfiles in a real Ollama server, on the loopback address."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import suppress

import pytest
import torch
from transformers import AutoTokenizer

from benchmarks.models import SMOLLM2
from tests.export import chat_templates, ggufs

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("ollama"), reason="Ollama is not installed")]
TURNS = ["Who are you?", "An acorn.\nAnd you?", 'Say "héllo" {{ 1 }}', "Hello.", "Again"]


class Ollama:
    def __init__(self, environment):
        self.environment = environment

    def ask(self, route, **body):
        data = json.dumps(body | {"stream": False}).encode() if body else None
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.environment['OLLAMA_HOST']}/api/{route}", data, timeout=120) as response:
            return json.load(response)

    def create(self, model, tokenizer, folder):
        ggufs.dense_file(model, tokenizer, folder)
        command = ["ollama", "create", "tiny", "-f", folder / "dense.Modelfile"]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def ollama(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{probe.getsockname()[1]}"
    home = tmp_path_factory.mktemp("ollama")
    settings = {"OLLAMA_HOST": host, "HOME": str(home), "OLLAMA_MODELS": str(home / "models")}
    client = Ollama(os.environ | settings | {"OLLAMA_NO_CLOUD": "1", "OLLAMA_MAX_LOADED_MODELS": "1"})
    with (home / "log").open("w") as log:
        server = subprocess.Popen(
            ["ollama", "serve"], env=client.environment, stdout=log, stderr=log, start_new_session=True
        )
    try:
        for _ in range(240):
            with suppress(OSError):
                client.ask("version")
                break
            time.sleep(0.25)
        yield client
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def assert_same_prompts(ollama, tokenizer, folder, systems=(None, "Be brief.")):
    model = ggufs.make_model("llama", vocab_size=len(tokenizer), max_position_embeddings=512)
    ollama.create(model, tokenizer, folder)
    bos = tokenizer.decode(tokenizer("").input_ids)  # which Ollama adds as it tokenizes
    for system in systems:
        for count in (1, 3, 5):
            chat = [{"role": "system", "content": system}] if system else []
            chat += [{"role": ("user", "assistant")[n % 2], "content": turn} for n, turn in enumerate(TURNS[:count])]
            right = tokenizer.apply_chat_template(chat, add_generation_prompt=True, tokenize=False)
            shown = ollama.ask("chat", model="tiny", messages=chat, _debug_render_only=True)
            assert bos + shown["_debug_info"]["rendered_template"] == right
    counted = ollama.ask("chat", model="tiny", messages=chat, options={"num_predict": 1, "num_thread": 1})
    assert counted["prompt_eval_count"] == len(tokenizer(right, add_special_tokens=False).input_ids)


@pytest.mark.parametrize("name", chat_templates.WRITABLE)
def test_the_prompt_is_that_of_the_chat_template(ollama, name, tmp_path):
    template = chat_templates.WRITABLE[name]
    tokenizer = ggufs.make_tokenizer("llama-bpe" if "bos_token" in template else "gpt-2")
    tokenizer.chat_template = template
    assert_same_prompts(ollama, tokenizer, tmp_path)


def test_a_template_that_takes_no_system_prompt(ollama, tmp_path):
    (tokenizer := ggufs.make_tokenizer()).chat_template = chat_templates.WITHOUT_SYSTEM
    assert_same_prompts(ollama, tokenizer, tmp_path, systems=[None])


def test_the_prompt_of_a_real_template(ollama, download, tmp_path):
    assert_same_prompts(ollama, AutoTokenizer.from_pretrained(download(SMOLLM2)), tmp_path)


@pytest.mark.parametrize(
    "family", ["llama 3", "qwen3"]
)  # Ollama gives one to llama.cpp, and has its own code for the other
@torch.no_grad()
def test_generation_stops_at_every_stop_token(ollama, family, tmp_path):
    """The model says the token that follows the prompt's last: A, then a, then the first stop, and so on."""
    tokenizer, stops = ggufs.make_tokenizer("qwen2"), ["<|im_end|>", "<|observation|>", "<halt>", "[done] now"]
    tokenizer.add_tokens(stops, special_tokens=True)
    model, number = ggufs.make_model(family, tie_word_embeddings=False), tokenizer.convert_tokens_to_ids
    model.generation_config.eos_token_id = number(stops)
    for block in model.model.layers:
        block.self_attn.o_proj.weight.zero_(), block.mlp.down_proj.weight.zero_()
    model.lm_head.weight.zero_()
    for letter, stop in zip("ABCDE", ["</s>", *stops], strict=True):
        for token, following in ((letter, letter.lower()), (letter.lower(), stop), (stop, "z")):
            model.lm_head.weight[number(following)] += model.model.embed_tokens.weight[number(token)]
    ollama.create(model, tokenizer, tmp_path)
    for letter in "ABCDE":
        options = {"temperature": 0, "num_predict": 8, "num_thread": 1}
        answer = ollama.ask("generate", model="tiny", prompt=letter, raw=True, options=options)
        assert (answer["response"], answer["done_reason"]) == (letter.lower(), "stop")
