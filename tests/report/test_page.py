from html.parser import HTMLParser

from tests import tiny
from zssvd_pl.report.card import model_card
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
    for row in results["iterations"]:
        row["perplexity"] = {NASTY: 4.0}
    page = Page(run_report(results))
    assert "img" not in page.tags
    assert page.texts.count(NASTY) == 4
    assert not any(piece in model_card(results, 0, "zssvd") for piece in ("<img", "[a]", "`c`", "\n# d", "> |"))
