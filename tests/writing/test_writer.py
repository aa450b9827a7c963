"""A model's own text, against plain transformers and the chat template."""

import copy
import re
from types import SimpleNamespace

import pytest
import torch

from benchmarks.wide_model import wide_config
from tests import tiny
from tests.export import chat_templates
from zssvd_pl.model.passes.decode import caches_in, decode_step
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.writing import openings, placing
from zssvd_pl.writing.cache import reserve
from zssvd_pl.writing.own_text import CALIBRATION
from zssvd_pl.writing.placing import rounded_copy, writer_for
from zssvd_pl.writing.writer import Part

TURNS = "{% for m in messages %}<{{ m.role[0] }}>{{ m.content }}</s>{% endfor %}"
TURNS += "{% if add_generation_prompt %}<a>{% if enable_thinking %}<think>{% endif %}{% endif %}"
WITH_TOOLS = "{% for tool in tools or [] %}({{ tool.function.name }}){% endfor %}" + TURNS


def writer_of(model, template=TURNS, adds_bos=False, device=HOST, memory=None):
    (tokenizer := tiny.make_tokenizer(adds_bos)).chat_template = template
    said = []
    return (
        writer_for(
            SourceModel.holding(model, tokenizer), find_structure(model), Processes(device), memory, said.append
        ),
        tokenizer,
        said,
    )


def written(writer, kind, windows=8, seq_len=96, seed=0):
    return writer.write([Part(kind, 1.0, 1)], windows, seq_len, seed, Progress())


def talkative():
    """It ends a turn at about every tenth token."""
    model = tiny.make_model(tie_word_embeddings=False)
    model.lm_head.bias = torch.nn.Parameter(torch.zeros(264).index_fill(0, torch.tensor(1), 3.3))
    return model


@pytest.mark.parametrize("adds_bos", [False, True])
def test_chats_have_both_sides_in_the_template_with_thinking_and_tools(adds_bos):
    writer, tokenizer, _ = writer_of(talkative(), WITH_TOOLS, adds_bos)
    ids, scored = written(writer, "chat", 40)
    texts = tokenizer.batch_decode(ids)
    assert ids.shape == (40, 96 - adds_bos) and ids.max() < len(tokenizer)
    for text in texts:
        turns = text.removeprefix("(get_weather)(search)").split("</s>")[:-1]
        assert [turn[:3] for turn in turns] == (["<u>", "<a>"] * 48)[: len(turns)] and turns
    assert {"<think>" in text for text in texts} == {text.startswith("(get") for text in texts} == {False, True}
    assert any(request in text for request in openings.REQUESTS for text in texts)
    for text, row, answers in zip(texts, ids, scored, strict=True):
        right = re.findall(r"</s><a>(?:<think>)?(.*?(?:</s>|$))", text, re.DOTALL)
        assert tokenizer.decode(row[answers]).count("</s>") == "".join(right).count("</s>")


def test_tokens_are_drawn_as_often_as_the_model_says(trained):
    """For samples, the mean log-probability is the mean negative entropy."""
    writer, tokenizer, _ = writer_of(trained)
    ids, scored = written(writer, "document", 48, 64)
    with torch.no_grad():
        right = trained(ids).logits[:, :-1, 2 : len(tokenizer)].log_softmax(-1)
    drawn = right.gather(2, ids[:, 1:, None] - 2)[..., 0][scored[:, 1:]]
    assert drawn.mean() == pytest.approx(float((right.exp() * right).sum(-1)[scored[:, 1:]].mean()), abs=0.08)
    assert ids.min() >= 2  # a document does not end


@pytest.mark.parametrize("architecture", [*tiny.ARCHITECTURES, "mamba"])
@torch.no_grad()
def test_each_token_is_the_quantile_that_its_draw_names(architecture):
    spread = {"init_std" if architecture == "opt" else "initializer_range": 0.2}
    plain = tiny.make_mamba() if architecture == "mamba" else tiny.make_model(architecture, **spread)
    writer, tokenizer, _ = writer_of(plain)
    ids, draws = written(writer, "piece", 3, 12).ids, writer._draws(0, 0, 3, 12)[:, 1:]
    logits = plain(ids, use_cache=False).logits[:, :-1, : len(tokenizer)].double()
    probabilities = logits.index_fill(2, torch.tensor(writer._special), -torch.inf).softmax(-1)
    ends, own = (values.gather(2, ids[:, 1:, None])[..., 0] for values in (probabilities.cumsum(-1), probabilities))
    assert ((ends - own - 1e-5 <= draws) & (draws <= ends + 1e-5)).all()


def test_the_seed_decides_and_not_the_room(trained):
    (wide, *_), (narrow, *_) = writer_of(trained), writer_of(trained, memory=3 * 10**5)
    assert narrow._batch_size(32) < 8 < wide._batch_size(32)
    first, same, other = (
        w.write(CALIBRATION, 10, 32, s, Progress()).ids for w, s in ((wide, 0), (narrow, 0), (wide, 1))
    )
    assert first.shape == (10, 32) and (first == same).float().mean() > 0.9 > (first == other).float().mean()


@pytest.mark.parametrize("template", [None, "{{ raise_exception('no') }}", chat_templates.NUMBERED])
def test_any_template_and_a_model_without_attention(template):
    writer, _, _ = writer_of(tiny.make_mamba(), template)
    assert writer.write(CALIBRATION, 5, 16, 0, Progress()).ids.shape == (5, 16)
    assert 0 < writer.seconds(CALIBRATION, 5, 16) < 600


@pytest.mark.parametrize(("bits", "most"), [(8, 0.01), (4, 0.15)])
@torch.no_grad()
def test_a_rounded_copy_is_near(bits, most):
    model = tiny.make_model("mixtral", hidden_size=64)
    found = rounded_copy(model, find_structure(model).targets, bits, HOST)(tiny.SAMPLE_IDS).logits
    assert 0 < (found - model(tiny.SAMPLE_IDS).logits).norm() < most * found.norm()


@pytest.mark.parametrize(("family", "whole"), [("llama", True), ("mistral", False), ("gemma2", False)])
@torch.no_grad()
def test_a_reserved_cache_gives_the_logits_of_no_cache_and_never_moves(family, whole):
    model, ids = tiny.make_model(family), tiny.windows_of(tiny.TEXT)[:2, :14]
    output = decode_step(model, ids[:, :2])
    assert reserve(caches_in(output), 14) == whole
    places = set()
    for end in range(3, 15):
        output = decode_step(model, ids[:, :end], output)
        places.add(caches_in(output)[0].layers[-1].keys.data_ptr())
        torch.testing.assert_close(output.logits[:, -1], model(ids[:, :end]).logits[:, -1], atol=1e-5, rtol=1e-4)
    assert len(places) == 1 or family == "mistral"


def test_the_steps_that_are_counted_are_those_that_are_taken(trained):
    writer, taken = writer_of(trained, memory=3 * 10**5)[0], []
    progress = SimpleNamespace(track=lambda steps, *_, total: taken.extend([total, len(list(steps))]) or ())
    writer.write(CALIBRATION, 10, 32, 0, progress)
    assert taken[0] == taken[1] == sum(steps for steps, _ in writer.steps(CALIBRATION, 10, 32))


@pytest.mark.parametrize(("memory", "rounded"), [(24, True), (80, False)])
def test_8b_writes_its_text_in_under_8000_steps(trained, memory, rounded, monkeypatch, tmp_path):
    """A tiny model stands in for the one on the card."""
    wide_config(32).save_pretrained(tmp_path)
    source = SimpleNamespace(model=SourceModel(str(tmp_path)).skeleton, tokenizer=tiny.make_tokenizer())
    stand_in, said = copy.deepcopy(trained).bfloat16(), []
    stand_in.config.max_position_embeddings = 2048
    monkeypatch.setattr(placing, "_has_kernels", lambda *_: True)
    monkeypatch.setattr(placing, "rounded_copy", lambda *_: stand_in)
    monkeypatch.setattr(placing, "shallow_copy", lambda _: SimpleNamespace(to=lambda _: stand_in))
    structure, gpu = find_structure(source.model), torch.device("cuda")
    writer = writer_for(source, structure, Processes(gpu), memory * 10**9, said.append, 260 * 2048)
    writer._vocabulary, writer._any_plain = 128256, lambda: 5
    steps = sum(count for count, _ in writer.steps(CALIBRATION, 260, 2048))
    print(f"{steps:,} steps")
    assert steps <= 8000 and structure.cached_numbers == (0, 2 * 32 * 1024)
    assert ("8 bits" in "".join(said)) == rounded
