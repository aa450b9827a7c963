from html.parser import HTMLParser

import pytest

import zssvd_pl
from tests import tiny
from tests.report.test_card import card_of
from zssvd_pl.data.prompts import read_prompts
from zssvd_pl.report import charts
from zssvd_pl.report.pages import run_report

NASTY = '<img src=x onerror="alert(1)"> | [a](b) `c`\n# d'


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_self_contained_and_shows_the_results(finished):
    page, results = Page((finished / "report.html").read_text()), tiny.results_of(finished)
    assert not page.attributes & {"src", "href"} and "script" not in page.tags
    assert {str(rank or "full") for rank in tiny.ranks_of(finished).values()} <= set(page.texts)
    assert {f"{value:.5g}" for value in tiny.perplexities(finished)} | set(results["seconds"]) <= set(page.texts)


def test_the_report_names_the_model_without_its_path(finished, dense_folder):
    markup = (finished / "report.html").read_text()
    assert "Compression of my model-1.5" in Page(markup).texts
    assert str(dense_folder.parent) not in markup


def test_names_stay_text(finished):
    results = tiny.results_of(finished)
    results["settings"]["model"]["name_or_path"] = results["layers"][0]["projection"] = NASTY
    results["notices"], results["dense"] = [NASTY], {NASTY: 3.0}
    results["answers"] = [dict.fromkeys(("prompt", "dense", "model"), NASTY)]
    results["seconds"] = {"<img>$\\nope$": 1.0}
    for row in results["iterations"]:
        row |= {metric: {NASTY: 0.5} for metric in ("perplexity", "kl", "top1")}
    page = Page(run_report(results))
    assert "img" not in page.tags
    assert page.texts.count(NASTY) == 6 and "<img>$\\nope$" in page.texts
    card = card_of(results)
    assert not any(piece in card for piece in ("<img", "[a]", "`c`", "\n# d", "> |"))


@pytest.mark.parametrize(("low", "high"), [(28.85, 14784.0), (24.61, 28.85), (0.0535, 1.63), (3.0, 2e7)])
def test_ticks_are_round(low, high):
    texts = Page(charts.lines({"a": [(0, low), (14784, high)]}, "x", "y", log=True)).texts
    ticks = [float(text.replace(",", "")) for text in texts if text[0].isdigit()]
    assert len(ticks) >= 5 and all(float(f"{tick:.2g}") == tick for tick in ticks)


def test_answers_are_those_of_plain_transformers(fit, trained, tokenizer, tmp_path, refused):
    prompts = ["The class", "A much longer one, é <b>"]
    (tmp_path / "prompts.txt").write_text("\n\n".join(prompts), encoding="utf-8-sig")
    run = fit("--prompts", tmp_path / "prompts.txt", "--trainer.max_epochs=0")
    texts = Page((run / "report.html").read_text(encoding="utf-8")).texts
    for prompt, answer in zip(prompts, tiny.results_of(run)["answers"], strict=True):
        ids = tokenizer(f"[user] {prompt}\n", return_tensors="pt").input_ids
        for role, model in (("dense", trained), ("model", zssvd_pl.load(run / "model"))):
            assert answer[role] == tokenizer.decode(model.generate(ids, max_new_tokens=40)[0, ids.shape[1] :])
        assert set(answer.values()) <= set(texts)
    assert "not a file" in refused(fit, "--prompts=absent.txt", name="other")


def test_prompts_in_a_code_page(tmp_path):
    (tmp_path / "prompts.txt").write_text("Un café\r\n", encoding="cp1252")
    with pytest.raises(zssvd_pl.ZSSVDError, match="::encoding=cp1252"):
        read_prompts(tmp_path / "prompts.txt")
    assert read_prompts(f"{tmp_path}/prompts.txt::encoding=cp1252") == ["Un café"]


def test_a_run_survives_answers_that_fail(fit, monkeypatch):
    monkeypatch.setattr("zssvd_pl.callbacks.answers.greedy", lambda *_: 1 / 0)
    results = tiny.results_of(fit("--prompts=[a]", "--trainer.max_epochs=0"))
    assert results["exported_iteration"] == 0 and "no answers" in results["notices"][0]
