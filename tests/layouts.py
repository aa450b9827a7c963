"""Layers of every layout, made without a run."""

import itertools
from dataclasses import replace

import torch

import zssvd_pl
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.model.folder import compressed_model
from zssvd_pl.model.structure.targets import find_structure, stock_weight
from zssvd_pl.portable.layout_packed_zssvd import PackedScheme
from zssvd_pl.portable.layout_pruned_zssvd import PrunedScheme
from zssvd_pl.portable.layout_trellis_zssvd import TrellisScheme
from zssvd_pl.portable.layout_zssvd import MergedScheme, Scheme, layout_of


def packed(bits, rank=None, group=32, column_scales=True, rotated=False):
    return PackedScheme(rank=rank, bits=bits, group=group, column_scales=column_scales, rotated=rotated)


def trellis(bits, rank=None, group=32, row_group=32):
    return TrellisScheme(rank=rank, bits=bits, group=group, row_group=row_group)


def merged(inner):
    return MergedScheme.around(inner, 3)


SCHEMES = [
    *(Scheme(layout=name, rank=24, bits=bits) for name in ("factored", "pivoted") for bits in (None, 8)),
    Scheme(layout="remapped", rank=24),
    Scheme(layout="dense", bits=8),
    PrunedScheme.keeping(20, 0),
    merged(PrunedScheme.keeping(24, 1)),
    packed(4, group=64, column_scales=False),
    packed(3, rank=28, rotated=True),
    packed(2, group=64),
    packed(5, group=64, rotated=True),
    merged(packed(4)),
    merged(Scheme(layout="pivoted", rank=24, bits=8)),
    trellis(2.375),
    trellis(1.5, rank=16, group=64, row_group=16),
    merged(trellis(3)),
]


def name_of(scheme):
    return "-".join(str(value) for value in scheme.as_json().values() if not isinstance(value, dict))


def quantized(layout, matrices, hessians, **options):
    return zssvd_pl.Packed(**options).encode([Job(layout, matrices, hessians)], torch.float32)[0]


def encoded(weight, scheme, dtype=torch.float32):
    """A layout, and its tensors for a matrix near `weight`."""
    assert not (getattr(scheme, "rotated", False) and weight.shape[1] % scheme.group)
    layout, weight = layout_of(*weight.shape, scheme), weight.detach().float()
    if isinstance(scheme, MergedScheme):
        added = {"added_weight": weight[: scheme.added], "added_left": weight[:, : scheme.added]}
        return layout, encoded(weight, scheme.inner, dtype)[1] | {k: v.to(dtype).clone() for k, v in added.items()}
    matrices = list(truncate(weight, Hessians(), scheme.rank))[::-1] if scheme.rank else [weight]
    if scheme.layout == "pruned":
        side = weight.shape[scheme.axis]
        kept = ((torch.arange(scheme.width) * side // scheme.width + 5) % side).sort().values
        return layout, layout.encode([weight, kept, weight[:, 0]], dtype)
    if scheme.layout == "packed":
        return layout, quantized(layout, matrices, Hessians(), column_scales=scheme.column_scales)
    if scheme.layout == "trellis":
        return layout, zssvd_pl.Trellis().encode([Job(layout, matrices, Hessians())], dtype)[0]
    return layout, layout.encode(matrices, dtype)


def with_layouts(model, schemes=(None, *SCHEMES), tables=False):
    """The model with its blocks' matrices in the given schemes, in turn. None leaves one dense."""
    targets = [target for target in find_structure(model).targets if target.name.endswith("_proj") or target.fused]
    chosen = {target.name: target.placed(scheme) for target, scheme in zip(targets, itertools.cycle(schemes)) if scheme}
    if tables and model.config.tie_word_embeddings:
        chosen["model.embed_tokens"] = replace(packed(6, rotated=True), tied="lm_head")
    elif tables:
        chosen |= {"model.embed_tokens": packed(4), "lm_head": packed(6)}
    tensors = {
        f"{name}.{key}": tensor
        for name, scheme in chosen.items()
        for key, tensor in encoded(stock_weight(model, name, scheme.slice), scheme, model.dtype)[1].items()
    }
    return compressed_model(model, chosen, tensors)
