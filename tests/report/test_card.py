import shutil

import pytest
import yaml
from huggingface_hub import ModelCard

from tests import tiny
from zssvd_pl.report.card import Entry, model_card, public_name, summary


def card_of(results):
    return model_card([Entry("", 0, "transformers", "", [], summary(results, 0))], {})


@pytest.mark.slow
def test_the_card_has_the_licence_the_figures_and_a_recipe_that_runs(fit, dense_folder, tmp_path):
    source = shutil.copytree(dense_folder, tmp_path / "models--some--model/snapshots/abc")
    (source / "README.md").write_text("---\nlicense: other\nlicense_name: own\nbase_model: its/parent\n---\n")
    (source / "LICENSE.txt").write_text("Terms")
    common = [f"--model.name_or_path={source}", "--model.retention=null"]
    run = fit(*common, "--config=best", "--config=hq", "--data.calibration_windows=4", "--model.bits_per_weight=9")
    card, results = ModelCard.load(run / "model/README.md"), tiny.results_of(run)
    assert (card.data.license, card.data.license_name, card.data.base_model) == ("other", "own", "some/model")
    assert (run / "model/LICENSE.txt").read_text() == "Terms"
    scores = results["iterations"][results["exported_iteration"]]
    assert f"| other | {scores['kl']['other']:.4g} | {scores['top1']['other']:.1%} |" in card.text
    assert "`best` with `hq`" in card.text and "vllm serve" in card.text and str(tmp_path) not in card.content
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(yaml.safe_load(card.text.partition("`hq`:")[2])))
    assert tiny.perplexities(fit(*common, f"--config={tmp_path}/recipe.yaml", name="again")) == tiny.perplexities(run)


@pytest.mark.parametrize(("name", "shown"), [("org/model", "org/model"), ("/home/me/model", "model")])
def test_no_path_is_shown(name, shown):
    assert public_name({"settings": {"model": {"name_or_path": name}}}) == shown


def test_a_local_folder_is_no_base_model(finished):
    results = tiny.results_of(finished)
    for name in ("/home/me/llama", "LlamaForCausalLM"):
        results["settings"]["model"]["name_or_path"] = name
        assert ModelCard(card_of(results)).data.base_model is None
