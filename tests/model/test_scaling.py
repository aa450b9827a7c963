"""The probe for column scales, against models whose weights are really scaled."""

import pytest
import torch

from tests import tiny
from tests.model import families
from zssvd_pl.export.fold_scales import Folding
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure

IDS = torch.arange(5, 17)[None]


def probed(model, folder):
    model.config.save_pretrained(folder)
    targets = find_structure(skeleton := SourceModel(str(folder)).skeleton).targets
    return Folding.probed(skeleton, targets, True), Folding.of(skeleton, targets, True), targets


@pytest.mark.parametrize("family", [*families.TEXT, "qwen3_5"])
@torch.no_grad()
def test_scales_that_are_folded_leave_the_logits(family, tmp_path):
    model = families.make(family)
    (folding, listed, targets), right = probed(model, tmp_path), model(IDS).logits
    assert folding.producers.items() >= listed.producers.items() and folding.offsets.items() >= listed.offsets.items()
    assert folding.producers or family == "jetmoe"  # whose attention has a router too
    targets = {target.name: target for target in targets}
    for producer in sorted(set(folding.producers.values())):
        readers = [targets[name] for name, one in folding.producers.items() if one == producer]
        factors = (2 * torch.randn(readers[0].columns)).exp()
        for reader in readers:
            reader.weight(model).div_(factors)
        if producer in folding.offsets:
            offset = folding.offsets[producer]
            model.get_submodule(producer).weight.add_(offset).mul_(factors).sub_(offset)
        else:
            targets[producer].weight(model)[-len(factors) :] *= factors[:, None]
        fused = producer in targets and targets[producer].fused
        if not fused and (bias := getattr(model.get_submodule(producer), "bias", None)) is not None:
            bias[-len(factors) :] *= factors
    assert (model(IDS).logits - right).norm() < 2e-3 * right.norm()


def test_what_a_router_reads_or_a_clamp_bends_takes_none(tmp_path):
    found = probed(families.make("qwen2_moe"), tmp_path / "routed")[0].producers
    assert "model.layers.0.mlp.shared_expert.down_proj" in found
    assert "model.layers.0.mlp.shared_expert.up_proj" not in found
    for clamp in (None, 8.0):
        model = families.make("olmoe", clip_qkv=clamp, num_key_value_heads=4)
        assert ("model.layers.0.self_attn.o_proj" in probed(model, tmp_path / str(clamp))[0].producers) == (not clamp)
    after = tiny.make_model("opt", do_layer_norm_before=False)  # its norms feed the residual stream too
    assert not probed(after, tmp_path / "after")[0].offsets
