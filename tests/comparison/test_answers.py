"""Whole answers: of a tiny model that has learnt to answer in JSON and to stop, of damaged copies, and of servers."""

import copy
import json
import random
import re
import shutil
import socket
import subprocess
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch
from scipy.stats import binomtest

import zssvd_pl
from tests import tiny
from tests.export import ggufs
from tests.export.test_ollama import ollama  # noqa: F401
from zssvd_pl import ZSSVDError
from zssvd_pl.data.questions import questions_in
from zssvd_pl.evaluation.answers import Answer, Share
from zssvd_pl.evaluation.server import Server

TEMPLATE = "{% for m in messages %}{{ m.role }}: {{ m.content }}{{ '</s>' if m.role == 'assistant' else '\n' }}"
TEMPLATE += "{% endfor %}{% if add_generation_prompt %}assistant:{% endif %}"
CALL = ("weather", {"city": "Oslo", "days": 2})
FEW = {"seq_len": 32, "calibration_windows": 4, "generated_share": 0, "prompts": [], "iterations": 0}


def chat(digit):
    answer = f'{{"n": "{digit}", "s": "{"ok" if digit % 2 else "no"}"}}'
    return [{"role": "user", "content": f"<b>{digit}"}, {"role": "assistant", "content": answer}]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder, tokenizer = tmp_path_factory.mktemp("answers"), ggufs.make_tokenizer()
    tokenizer.chat_template = TEMPLATE
    model = tiny.make_model(
        vocab_size=ggufs.VOCABULARY,
        hidden_size=64,
        intermediate_size=64,
        num_attention_heads=2,
        tie_word_embeddings=False,
        max_position_embeddings=256,
        initializer_range=0.1,
    )
    rows = [torch.tensor(tokenizer.apply_chat_template(chat(digit))["input_ids"]) for digit in range(10)]
    labels, optimizer = torch.nn.utils.rnn.pad_sequence(rows, True, -100), torch.optim.Adam(model.parameters(), 5e-3)
    for _ in range(200):
        model(labels.clamp_min(0), labels=labels).loss.backward()
        optimizer.step(), optimizer.zero_grad()
    for name, token in {"dense": None, "endless": "</s>", "broken": "}"}.items():
        head = (twin := copy.deepcopy(model)).lm_head.weight.data
        if token:  # another token now wins by a little wherever this one was due
            head[tokenizer.convert_tokens_to_ids("!")] = 1.01 * head[tokenizer.convert_tokens_to_ids(token)]
        twin.save_pretrained(folder / name), tokenizer.save_pretrained(folder / name)
    (folder / "chats.jsonl").write_text("\n".join(json.dumps({"messages": chat(digit)}) for digit in range(10)))
    return folder


def test_damage_with_a_low_mean_kl_is_caught(home, tmp_path, capsys):
    names, output = [home / name for name in ("dense", "dense", "endless", "broken")], tmp_path / "scores.json"
    options = [f"--text={home}/chats.jsonl", "--max_new_tokens=24", "--require=ended>=0.9", "--require", "parsed>=90%"]
    with pytest.raises(SystemExit, match="3"):
        tiny.zssvd("compare", *names, *options, f"--output={output}")
    found = json.loads(output.read_text())
    same, endless, broken = found["models"]
    assert [same[key] for key in ("ended", "parsed", "same", "matched", "thought")] == [1, 1, 1, 1, None]
    assert endless["kl"] < 0.1 < 0.5 < endless["kl_ends"] and endless["ended"] < 0.9
    assert (
        broken["kl"] < 0.1 and broken["parsed"] == 0 and "broken does not meet parsed>=0.9" in capsys.readouterr().err
    )
    tokenizer = ggufs.make_tokenizer()
    assert found["tokens"] == sum(len(tokenizer(f" {chat(n)[1]['content']}</s>").input_ids) for n in range(10))
    zssvd_pl.compare(
        names[0], names[3], f"{home}/chats.jsonl", answers=True, max_new_tokens=24, output=tmp_path / "a.html"
    )
    assert "&lt;b&gt;" in (page := (tmp_path / "a.html").read_text()) and "<b>" not in page and str(home) not in page


def test_it_says_when_the_questions_are_not_from_the_given_text(home, tmp_path, caplog):
    (tmp_path / "plain.txt").write_text(tiny.TEXT)
    for text, count in ((home / "chats.jsonl", 0), (tmp_path / "plain.txt", 1)):
        found = zssvd_pl.compare(home / "dense", home / "dense", str(text), 2, 32, answers=True, max_new_tokens=4)
        assert found.questions and caplog.text.count("makes up questions") == count


@pytest.mark.parametrize(
    "text",
    [
        '<think>So.</think><tool_call>\n{"name": "weather", "arguments": {"days": 2, "city": "Oslo"}}\n</tool_call>',
        '{"name": "weather", "parameters": {"city": "Oslo", "days": 2}}',
        '[TOOL_CALLS]weather[ARGS]{"city": "Oslo", "days": 2}',
        "<function=weather>\n<parameter=city>\nOslo\n</parameter>\n<parameter=days>\n2\n</parameter>\n</function>",
    ],
)
def test_a_call_is_the_same_however_it_is_spelt(text):
    apart = Answer.of("", calls=[{"function": {"name": CALL[0], "arguments": json.dumps(CALL[1])}}])
    assert Answer.of(text).calls == [CALL] and Answer.of(text).agrees_with(apart)
    assert not Answer.of(text.replace("Oslo", "Bern")).agrees_with(apart) and not Answer.of(text[:-16]).value
    assert [Answer.of(one, opened="<think>\n").thought for one in ("Well", "Well</think>Yes")] == [False, True]


def test_an_example_that_opens_every_chat_is_asked_once():
    example = [{"role": "user", "content": "grass"}, {"role": "assistant", "content": "green"}]
    chats = [{"messages": [*example, {"role": "user", "content": thing}]} for thing in ("snow", "coal", "snow")]
    assert [question.turns[-1]["content"] for question in questions_in(chats, 8)] == ["grass", "snow", "coal"]


def test_the_interval_is_wilsons():
    chance = random.Random(0)
    for flags in ([chance.random() < share for _ in range(count)] for share in (0, 0.3, 1) for count in (1, 32)):
        right = binomtest(sum(flags), len(flags)).proportion_ci(method="wilson")
        assert Share.among(flags)[1:3] == pytest.approx(tuple(right), abs=1e-4)


@pytest.fixture
def mock_server():
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append((self.path, self.headers["Authorization"]))
            self.reply(302 if "moved" in self.path else 200, "application/json", json.dumps({"data": [{"id": "one"}]}))

        def do_POST(self):
            seen.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            parts = [{"name": CALL[0], "arguments": json.dumps(CALL[1])[:9]}, {"arguments": json.dumps(CALL[1])[9:]}]
            deltas = [{"reasoning_content": "So"}, *({"tool_calls": [{"index": 0, "function": one}]} for one in parts)]
            chunks = [{"choices": [{"delta": delta, "finish_reason": "tool_calls"}]} for delta in deltas]
            self.reply(200, "text/event-stream", "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in chunks))

        def reply(self, status, kind, body):
            (
                self.send_response(status),
                self.send_header("Content-Type", kind),
                self.send_header("Location", "/v1/models"),
            )
            self.end_headers(), self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", seen
        server.shutdown()


def test_a_server_gets_the_tools_and_the_key_and_no_file_does(mock_server, tmp_path, monkeypatch):
    (url, seen), tools = mock_server, [{"type": "function", "function": {"name": CALL[0]}}]
    call = {"function": {"name": CALL[0], "arguments": json.dumps(CALL[1])}}
    turns = [{"role": "system", "content": "Hi"}, {"role": "user", "content": "Sun?"}]
    record = {"messages": [*turns, {"role": "assistant", "tool_calls": [call]}], "tools": tools}
    (tmp_path / "chats.jsonl").write_text(json.dumps(record))
    monkeypatch.setenv("ZSSVD_API_KEY", "secret")
    zssvd_pl.compare(url, [f"{url}/v1#one"], f"{tmp_path}/chats.jsonl", output=tmp_path / "a.json")
    (found,) = json.loads(text := (tmp_path / "a.json").read_text())["models"]
    assert [found[key] for key in ("kl", "ended", "thought", "parsed", "same", "matched")] == [None, 1, 1, 1, 1, 1]
    assert seen[0] == ("/v1/models", "Bearer secret") and (seen[-1]["messages"], seen[-1]["tools"]) == (turns, tools)
    assert "secret" not in text and found["tokens_per_second"] > 0
    seen.clear()
    for other, words in ((f"{url}/moved", "fails"), (f"{url}/v1?key=secret", "no key"), (f"{url}#two", "serves one")):
        with pytest.raises(ZSSVDError, match=words):
            Server(other)
    assert [path for path, _ in seen] == ["/moved/models", "/v1/models"]


def assert_served_alike(home, url):
    found = zssvd_pl.compare(
        home / "dense",
        url,
        f"{home}/chats.jsonl",
        max_new_tokens=24,
        concurrency=2,
        require="same>=1,ended>=1,matched>=1",
    )
    assert not found.unmet and found.models[0].first_token > 0 and found.models[0].kl is None
    assert zssvd_pl.compare(url, url, f"{home}/chats.jsonl", max_new_tokens=3).models[0].shares["ended"].share == 0


def dense_of(home):
    source = zssvd_pl.ZSSVDModule(str(home / "dense")).source
    return source.model, source.tokenizer


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("llama-server"), reason="llama-server is not installed")
def test_in_llama_server(home, tmp_path):
    ggufs.dense_file(*dense_of(home), tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = ["llama-server", "-m", tmp_path / "dense.gguf", "--host", "127.0.0.1", "--port", str(port), "-t", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as server:
        try:
            for _ in range(120):
                time.sleep(0.25)
                with suppress(ZSSVDError):
                    Server(f"http://127.0.0.1:{port}")
                    break
            assert_served_alike(home, f"http://127.0.0.1:{port}")
        finally:
            server.kill()


@pytest.mark.release
@pytest.mark.skipif(not shutil.which("ollama"), reason="Ollama is not installed")
def test_in_ollama(home, ollama, tmp_path):  # noqa: F811
    ollama.create(*dense_of(home), tmp_path)
    assert_served_alike(home, f"http://{ollama.environment['OLLAMA_HOST']}#tiny")


@pytest.mark.slow
def test_a_release_is_checked_and_passes_on_what_it_was_planned_for(home, tmp_path):
    options = FEW | {"text": home / "chats.jsonl", "seq_len": 8, "held_back_windows": 1, "output": tmp_path / "out"}
    serving = {"context": 200, "sequences": 3, "kv_cache": "8bit", "config": {"model": {"storage": {"annealing": 0}}}}
    made = zssvd_pl.make_release(
        home / "dense", "ollama", max_kl=0.05, require="ended>=1,bytes<1kB", **options, **serving
    )
    (model,), card = made.models, (made.folder / "README.md").read_text()
    assert re.fullmatch(r"dense-kl0.05-I?Q\w+\.gguf", model.path.name) and model.kl <= 0.05
    assert model.shares["ended"][::3] == (1, 10) and len(made.unmet) == 1 and "bytes<1000" in made.unmet[0]
    assert all(words in card for words in ("same as dense", "-fa on -c 600 -np 3", "OLLAMA_KV_CACHE_TYPE=q8_0"))
    assert json.loads((made.folder / "params").read_text())["num_ctx"] == 200


@pytest.mark.slow
def test_a_ruined_model_is_not_called_ready(tmp_path, inputs, capsys):
    (
        tiny.make_model(initializer_range=0.7).save_pretrained(tmp_path / "A"),
        tiny.make_tokenizer().save_pretrained(tmp_path / "A"),
    )
    few = [f"--data.{key}={value}" for key, value in FEW.items() if key != "iterations"]
    with pytest.raises(SystemExit, match="3"):
        tiny.zssvd(
            "compress",
            tmp_path / "A",
            "--for=transformers",
            "--size=2bpw",
            f"--text={inputs}/text.txt",
            f"--output={tmp_path}/out",
            *few,
            "--trainer.max_epochs=0",
        )
    assert "Ready to publish" not in capsys.readouterr().out and "ruined" in (tmp_path / "out/README.md").read_text()
