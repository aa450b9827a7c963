"""`zssvd generate`. The function's signature is its command line."""

import torch

from zssvd_pl.data.prompts import prompt_ids
from zssvd_pl.errors import require, require_positive
from zssvd_pl.model.folder import load_on_host, load_tokenizer
from zssvd_pl.runtime.devices import named_device


def generate(
    model: str,
    prompt: str,
    max_new_tokens: int = 64,
    chat: bool = False,
    temperature: float = 0.0,
    device: str | None = None,
    trust_remote_code: bool = False,
    revision: str | None = None,
    widen: bool = False,
    exact: bool = False,
) -> None:
    """Continue a prompt.

    Args:
        model: A compressed or dense model.
        prompt: The text to continue.
        max_new_tokens: The most tokens to add.
        chat: Send the prompt as a user's message through the chat template.
        temperature: 0 always takes the likeliest token; more samples.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
        revision: The branch, tag or commit of --model on the hub.
        widen: Only where our kernels are missing: hold codes in 4 or 8 bits, which is then faster, and larger.
        exact: Never round a layer's inputs for speed. Decoding on a CPU is then several times slower.
    """
    require_positive(max_new_tokens=max_new_tokens)
    require(prompt, "--prompt is empty; give some text.")
    loaded = load_on_host(model, trust_remote_code, revision, widen=widen, exact=exact).to(named_device(device))
    tokenizer = load_tokenizer(model, trust_remote_code, revision)
    require(not chat or tokenizer.chat_template, f"{model} has no chat template; leave out --chat.")
    ids = torch.tensor([prompt_ids(prompt, tokenizer, chat)], device=loaded.device)
    sampling = {"do_sample": True, "temperature": temperature} if temperature > 0 else {"do_sample": False}
    output = loaded.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=max_new_tokens, **sampling)
    print(tokenizer.decode(output[0, ids.shape[1] * chat :], skip_special_tokens=True))
