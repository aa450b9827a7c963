"""What lets a large model's run fit, on small ones."""

import json

import pytest
import torch
from safetensors.torch import load_file

import zssvd_pl
from tests import tiny
from tests.compression.test_resume import assert_same_run, forbid_calibration
from tests.model import families
from zssvd_pl.algorithm.quantizers import viterbi
from zssvd_pl.callbacks import checkpoints
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.pipelines import sequential
from zssvd_pl.compression.state.checkpoint_format import KEY, read_checkpoint, write_checkpoint
from zssvd_pl.compression.state.weights import assign_owners
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.symmetric import unfolded

MIXED = ["--config=mixed", "--model.retention=null", "--data.calibration_windows=4", "--data.generated_share=0"]
SMALL = {"seq_len": 32, "calibration_windows": 4, "iterations": 0}


@pytest.mark.slow
def test_input_hessians_are_not_saved_and_another_size_needs_none(fit, tmp_path, monkeypatch):
    options = [*MIXED, "--trainer.max_epochs=0", f"--model.statistics_dir={tmp_path}/kept"]
    fit(*options, "--model.bits_per_weight=5")
    names = " ".join(file.name for file in tmp_path.glob("kept/*/*"))
    assert "output_covariance" in names and "input_covariance" not in names
    fresh = fit(*options, "--model.bits_per_weight=6", "--model.save_statistics=false", name="fresh")
    forbid_calibration(monkeypatch)
    assert_same_run(fit(*options, "--model.bits_per_weight=6", name="again"), fresh)


def test_one_expert_is_priced_again_with_its_pool(fit, tokenizer, tmp_path):
    families.make("qwen3_moe").save_pretrained(tmp_path / "source")
    tokenizer.save_pretrained(tmp_path / "source")
    options = [*MIXED, "--model.bits_per_weight=4", "--trainer.max_epochs=0", f"--model.name_or_path={tmp_path}/source"]
    options += [f"--model.statistics_dir={tmp_path}/kept", "--model.include=[1.mlp]"]
    first = fit(*options)
    right = load_file(file := next(tmp_path.glob("kept/*/spectrum-*.slices.1.2.safetensors")))
    file.unlink()
    assert_same_run(fit(*options, name="again"), first)
    torch.testing.assert_close(load_file(file), right, rtol=0, atol=0)


def test_the_output_hessian_has_sampled_labels_and_only_its_blocks(tokenizer, tmp_path, monkeypatch):
    model, windows, batches = tiny.make_model(intermediate_size=384), [], Calibration.batches
    monkeypatch.setattr(
        Calibration, "batches", lambda self, *a, **k: windows.append(self.corpus.windows) or batches(self, *a, **k)
    )
    whitening = zssvd_pl.TwoSidedWhitening(sampled_labels=True, output_block=128)
    options = {"selection": zssvd_pl.SecondOrder(), "statistics_dir": tmp_path, "batch_size": 3, **SMALL}
    zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.6, whitening=whitening, **options)
    outputs, name = [], "model.layers.0.mlp.up_proj"
    model.get_submodule(name).register_forward_hook(lambda _, __, y: outputs.append(y))
    logits = model(windows[0]).logits[:, :-1]
    draws = torch.stack([torch.rand(31, generator=torch.Generator().manual_seed(number)) for number in range(4)])
    labels = (logits.softmax(-1).cumsum(-1) < draws[..., None]).sum(-1)
    loss = torch.nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten(), reduction="sum")
    gradients = torch.autograd.grad(loss, outputs)[0].flatten(0, 1)
    right = torch.stack([block.T @ block for block in gradients.split(128, 1)]) / len(gradients)
    found = unfolded(load_file(next(tmp_path.glob(f"*/*output_covariance-{name}.safetensors"))))
    assert (found - right).norm() < 1e-3 * right.norm()


@pytest.mark.slow
def test_few_states_are_kept_where_all_do_not_fit_and_the_result_is_the_same(tokenizer, monkeypatch):
    model, kept, backwards = tiny.make_model(num_hidden_layers=10), [], BlockRunner._states_backwards

    def watched(runner, *arguments):
        for states in (stream := backwards(runner, *arguments)):
            kept.append(1 + len(stream.gi_frame.f_locals["kept"]))
            yield states

    monkeypatch.setattr(BlockRunner, "_states_backwards", watched)
    options = {"recipe": "best", "generated_share": 0, "save_statistics": False, **SMALL}
    free, bounded = (
        zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.6, memory_limit=m, **options) for m in (None, 1)
    )
    assert len(kept) == 2 * 11 and max(kept) == 5  # on the held-back text, and on the rest
    torch.testing.assert_close(bounded.state_dict(), free.state_dict(), rtol=0, atol=0)


def test_an_expert_is_rounded_for_the_inputs_that_the_compressed_model_routes_to_it(tokenizer, monkeypatch):
    fits, windows, routed = {}, [], sequential._routed

    def watched(context, *arguments):
        windows[:] = [batch.ids for batch in context.batches]
        found = routed(context, *arguments)
        fits.update({target.name: fit.hessian.clone() for target, fit in found.items()})
        return found

    monkeypatch.setattr(sequential, "_routed", watched)
    options = {"recipe": "mixed", "generated_share": 0, "save_statistics": False, "bits_per_weight": 4, **SMALL}
    small, seen = zssvd_pl.compress(families.make("qwen3_moe"), tokenizer, [tiny.TEXT], **options), []
    name = max((name for name in fits if ".layers.1." in name and ".slices.0." in name), key=lambda n: fits[n].trace())
    small.get_submodule(name).register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    with torch.no_grad():
        small(torch.cat(windows))
    inputs = torch.cat(seen)
    torch.testing.assert_close(fits[name], inputs.T @ inputs / (4 * 32), rtol=1e-3, atol=1e-4)


def test_the_readers_of_one_input_go_to_different_processes():
    targets = find_structure(tiny.make_model()).targets
    owners = assign_owners(targets, 4, apart=True)
    assert len({(target.reads, owners[target.name]) for target in targets}) == len(targets)


@pytest.mark.slow
def test_distillation_is_left_out_without_the_ram_and_a_resume_with_it_goes_on(fit):
    options = [*MIXED, "--model.bits_per_weight=4", "--trainer.max_epochs=1", "--model.correction.skip_below=1e-9"]
    results = tiny.results_of(run := fit(*options, "--model.host_memory=1kB"))
    assert len(results["iterations"]) == 1 and any("Distillation is left out" in said for said in results["notices"])
    fit(*options, "--ckpt_path=last", "--model.host_memory=null")
    torch.testing.assert_close(tiny.checkpoint_tensors(run), tiny.checkpoint_tensors(fit(*options, name="unbroken")))


def test_a_large_last_checkpoint_is_a_link(fit, monkeypatch):
    monkeypatch.setattr(checkpoints, "LINKED_FROM", 0)
    folder = fit("--trainer.max_epochs=1") / "checkpoints"
    assert (folder / "last.ckpt").samefile(folder / "iteration-001.ckpt")
    assert read_checkpoint(folder / "iteration-000.ckpt")[KEY]["results"]["iterations"][-1]["iteration"] == 0


@pytest.mark.slow
def test_a_run_from_before_a_recipe_changed_resumes_with_its_own_settings(fit, refused):
    options = [*MIXED, "--model.bits_per_weight=4", "--model.correction.skip_below=0"]
    path = fit(*options, "--trainer.max_epochs=0") / "checkpoints/last.ckpt"
    settings = (checkpoint := read_checkpoint(path))[KEY]["results"]["settings"]["model"]
    del settings["whitening"]["init_args"]["sampled_labels"], settings["whitening"]["init_args"]["output_block"]
    del settings["pipeline"]["init_args"]["most_tokens_per_channel"]
    write_checkpoint(checkpoint, path)
    (path.parents[1] / "results.json").write_text(json.dumps(checkpoint[KEY]["results"]))
    said = refused(fit, *options, "--trainer.max_epochs=1", "--ckpt_path=last")
    assert "sampled_labels was False and is now True" in said and "without --config" in said
    tiny.zssvd("fit", "--trainer.max_epochs=1", f"--ckpt_path={path}")
    results = tiny.results_of(path.parents[1])
    assert len(results["iterations"]) == 2
    assert not results["settings"]["model"]["whitening"]["init_args"]["sampled_labels"]


def test_a_slow_trellis_search_is_named_with_its_cause(monkeypatch):
    monkeypatch.setattr(viterbi, "cpu_library", lambda: None)
    assert "C compiler" in zssvd_pl.Trellis().notices(torch.device("cpu"))[0]
    assert "no kernel for mps" in zssvd_pl.Trellis().notices(torch.device("mps"))[0]
