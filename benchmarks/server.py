"""A real vLLM server on the loopback address, from the environment that `make serve-check` builds."""

import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

VLLM = Path(__file__).parents[1] / ".venv-vllm" / "bin" / "vllm"

SETTINGS = {
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "HF_HUB_OFFLINE": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}
_PATIENCE = 900
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
NO_FOUR_BITS = "vLLM's CPU kernel for 4 bits needs AVX-512"


def serves_four_bits() -> bool:
    return torch.cuda.is_available() or bool(torch.cpu.get_capabilities().get("avx512_f"))


class ServerFailed(RuntimeError):
    """Holds the server's log."""


@contextmanager
def serving(model: Path, *options: str, plugin: bool = True) -> Iterator[Callable[..., dict[str, Any]]]:
    """Yields a function that gives a greedy completion by the OpenAI API. Without `plugin`, vLLM loads none."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [str(VLLM), "serve", str(model), "--host=127.0.0.1", f"--port={port}", *options]
    command += ["--kv-cache-memory-bytes=200000000", "--max-num-seqs=4", "--max-num-batched-tokens=1024"]
    environment = os.environ | SETTINGS | ({} if plugin else {"VLLM_PLUGINS": ""})

    def complete(prompt: list[int], max_tokens: int, **more: Any) -> dict[str, Any]:
        body = {"prompt": prompt, "max_tokens": max_tokens, "temperature": 0, "ignore_eos": True, **more}
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/v1/completions", json.dumps(body).encode(), {"Content-Type": "application/json"}
        )
        with _DIRECT.open(request, timeout=_PATIENCE) as response:
            return dict(json.load(response)["choices"][0])

    with tempfile.NamedTemporaryFile(suffix=".log") as log:
        server = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
        try:
            deadline = time.monotonic() + _PATIENCE
            while not _answers(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise ServerFailed(Path(log.name).read_text(errors="replace"))
                time.sleep(0.5)
            yield complete
        except urllib.error.HTTPError as error:
            raise ServerFailed(Path(log.name).read_text(errors="replace")) from error
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def _answers(port: int) -> bool:
    with suppress(OSError), _DIRECT.open(f"http://127.0.0.1:{port}/health", timeout=5):
        return True
    return False
