import pytest
import torch
from transformers import LlamaForCausalLM

from tests import tiny
from zssvd_pl.model.passes.decode import decode_step

IDS = tiny.windows_of(tiny.TEXT)[:2, :6]


class OlderName(LlamaForCausalLM):
    def forward(self, input_ids, use_cache, past_key_values=None, **ignored):
        return super().forward(input_ids, use_cache=use_cache, **{tiny.CACHE: past_key_values})


class NoCache(LlamaForCausalLM):
    def forward(self, input_ids, **ignored):
        return super().forward(input_ids, use_cache=False)


@pytest.mark.parametrize("kind", [LlamaForCausalLM, OlderName, NoCache, "mamba"])
def test_a_step_gives_the_logits_of_the_whole_sequence(kind):
    model = tiny.make_mamba() if kind == "mamba" else tiny.make_model(initializer_range=0.2)
    expected = model(IDS).logits[:, -1]
    model.__class__ = type(model) if kind == "mamba" else kind
    logits = decode_step(model, IDS, decode_step(model, IDS[:, :-1])).logits
    assert logits.shape[1] == (6 if kind is NoCache else 1)
    torch.testing.assert_close(logits[:, -1], expected)
