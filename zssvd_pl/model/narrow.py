"""A pruned model as its own stock architecture, with a config that says what is left."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from accelerate import init_empty_weights
from torch import Tensor, nn

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.structure.couplings import CHANNELS, EXPERTS, HEADS, Coupling, Experts, find_couplings
from zssvd_pl.model.structure.targets import find_structure, stock_weight
from zssvd_pl.portable.layout_pruned_zssvd import ROWS, PrunedLayout, PrunedScheme
from zssvd_pl.portable.layout_zssvd import FORMAT_VERSION, Schemes
from zssvd_pl.runtime.devices import HOST

MARK = "zssvd_pruned"  # the config's key that has the format version
_KEYS = {
    CHANNELS: ("intermediate_size", "ffn_dim", "n_inner", "ffn_hidden_size"),
    HEADS: ("num_key_value_heads",),
    EXPERTS: ("num_experts", "num_local_experts", "n_routed_experts"),
}
_WAY_OUT = "Use --config best, which needs no config to say its shapes."


class Narrowing:
    """What some pruned schemes make of a model, which may be a skeleton. It refuses what the config cannot say."""

    def __init__(self, source: Any, schemes: Schemes) -> None:
        self._source, self._structure = source, find_structure(source)
        self._layouts = {
            target: PrunedLayout(target.rows, target.columns, scheme)
            for target in self._structure.targets
            if isinstance(scheme := schemes.get(target.name), PrunedScheme)
        }
        widths = {coupling: self._width(coupling) for coupling in find_couplings(source, self._structure)}
        self._removed = {coupling.consumer.block for coupling, width in widths.items() if not width}
        self._blocks = [block for block in self._structure.blocks if block not in self._removed]
        self._widths = {one: width for one, width in widths.items() if one.consumer.block not in self._removed}
        self._model = self._empty(self._widths)
        self._check_blocks()
        self._check_shapes()

    def model(self, tensors: Mapping[str, Tensor]) -> Any:
        """It shares the weights that have not changed with the source."""
        model, state = self._model, self._narrow_state()
        for target, layout in self._layouts.items():
            if target.block in self._removed or target.slice:
                continue
            matrix = tensors[f"{target.name}.weight"].view(layout.compact_shape)
            state[f"{target.name}.weight"] = (matrix.T if target.transposed else matrix).contiguous()
            if layout.axis == ROWS and f"{target.name}.bias" in state:
                bias = self._source.get_parameter(f"{target.name}.bias").data
                state[f"{target.name}.bias"] = bias if layout.is_whole else bias[tensors[f"{target.name}.kept"]]
        model.load_state_dict({self._renamed(name): value for name, value in state.items()}, assign=True)
        self._put_experts(tensors)
        model.tie_weights()
        model.generation_config = copy.deepcopy(self._source.generation_config)
        return model.eval()

    def _width(self, coupling: Coupling) -> int:
        if isinstance(coupling, Experts):
            return len(self._kept_experts(coupling))
        layout = self._layouts.get(coupling.consumer)
        return layout.compact_shape[1] * coupling.units // layout.columns if layout else coupling.units

    def _kept_experts(self, coupling: Experts) -> list[int]:
        return [n for n, t in enumerate(coupling.writers) if t not in self._layouts or self._layouts[t].width]

    def _renamed(self, name: str) -> str:
        """As the blocks that are left are numbered."""
        for old, new in zip(self._blocks, self._structure.blocks, strict=False):
            if name.startswith(f"{old}."):
                return new + name.removeprefix(old)
        return name

    def _empty(self, widths: Mapping[Coupling, int]) -> Any:
        config = copy.deepcopy(self._source.config)
        text = config.get_text_config()
        setattr(config, MARK, {"format_version": FORMAT_VERSION})
        try:
            for kind, units, width in {(one.kind, one.units, left) for one, left in widths.items() if left < one.units}:
                _set_width(text, kind, units, width)
            if self._removed:
                _keep_blocks(text, [self._structure.blocks.index(block) for block in self._blocks])
            type(text).from_dict(text.to_dict())  # which validates it, as loading will
            with init_empty_weights(include_buffers=False), HOST:
                return type(self._source)(config)
        except Exception as error:  # each architecture refuses in its own way
            reason = str(error).strip().splitlines()[-1].strip().rstrip(".")
            raise ZSSVDError(f"This model's config cannot say the pruned shapes ({reason}). {_WAY_OUT}") from error

    def _without_removed_blocks(self) -> dict[str, Tensor]:
        gone = tuple(f"{block}." for block in self._removed)
        return {name: tensor for name, tensor in self._source.state_dict().items() if not name.startswith(gone)}

    def _narrow_state(self) -> dict[str, Tensor]:
        """The source's tensors of the blocks and experts that are left."""
        state = self._without_removed_blocks()
        for coupling in (one for one in self._widths if isinstance(one, Experts)):
            kept = self._kept_experts(coupling)
            for name in (name for name in state if name.startswith(coupling.holders)):
                state[name] = state[name].reshape(coupling.units, -1)[kept].view(-1, *state[name].shape[1:])
        return state

    def _put_experts(self, tensors: Mapping[str, Tensor]) -> None:
        places: dict[str, int] = {}
        for target in (target for target in self._structure.targets if target.slice):
            layout = self._layouts.get(target)
            if layout and not layout.width:
                continue
            place = places[target.expert_group] = places.get(target.expert_group, -1) + 1
            if layout:
                name = f"{self._renamed(target.name).rpartition('.')[0]}.{place}"
                fused = self._model.get_parameter(self._renamed(target.expert_group))
                if fused.data_ptr() == self._source.get_parameter(target.expert_group).data_ptr():
                    fused.data = fused.data.clone()
                count = fused.numel() // (target.rows * target.columns)
                weight = stock_weight(self._model, name, (target.fused, count, target.transposed))
                weight.copy_(tensors[f"{target.name}.weight"].view(layout.compact_shape))

    def _check_shapes(self) -> None:
        shapes = {name: tuple(tensor.shape) for name, tensor in self._without_removed_blocks().items()}
        for target, layout in self._layouts.items():
            if target.block not in self._removed and not target.slice:
                shapes[f"{target.name}.weight"] = layout.compact_shape[:: -1 if target.transposed else 1]
                shapes |= dict.fromkeys(shapes.keys() & {f"{target.name}.bias"}, layout.compact_shape[:1])
        for coupling in (one for one in self._widths if isinstance(one, Experts)):
            for name in (name for name in shapes if name.startswith(coupling.holders)):
                shapes[name] = (shapes[name][0] * self._widths[coupling] // coupling.units, *shapes[name][1:])
        found = {name: tuple(tensor.shape) for name, tensor in self._model.state_dict().items()}
        wrong = {self._renamed(name): shape for name, shape in shapes.items()}.items() ^ found.items()
        require(
            not wrong, f"This model's config cannot say the pruned shape of {min(wrong, default='?')[0]}. {_WAY_OUT}"
        )

    def _check_blocks(self) -> None:
        """A block whose matrices are all zero must pass its input on, and no other may go by its own number."""
        if not self._removed:
            return
        inside = [target for target in self._structure.targets if target.block in self._removed]
        emptied = all(t in self._layouts and not self._layouts[t].width and not t.expert_group for t in inside)
        writers = (t.name for t in inside if t in self._layouts and self._layouts[t].axis != ROWS)
        biased = any(self._source.get_submodule(name).bias is not None for name in writers)
        shorter = self._empty({})
        pairs = zip(self._blocks, self._structure.blocks, strict=False)
        alike = all(_settings(self._source.get_submodule(a)) == _settings(shorter.get_submodule(b)) for a, b in pairs)
        kinds = [
            set(getattr(one.config.get_text_config(), "layer_types", None) or ()) for one in (self._source, shorter)
        ]
        alike &= kinds[0] == kinds[1]  # caches and runtimes count on one block of each kind
        require(
            emptied and alike and not biased and self._structure.separable,
            "This model's blocks cannot be removed whole; set selection.remove_blocks to 0.",
        )


def _set_width(config: Any, kind: str, units: int, width: int) -> None:
    if kind == HEADS:
        config.head_dim = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        config.num_attention_heads = config.num_attention_heads * width // units
    for key in _KEYS[kind]:
        if getattr(config, key, 0) in (units, None):
            setattr(config, key, width)


def _keep_blocks(config: Any, kept: Sequence[int]) -> None:
    for key, value in config.to_dict().items():
        if "layer" in key and isinstance(value, list) and len(value) == config.num_hidden_layers:
            setattr(config, key, [value[number] for number in kept])
    config.num_hidden_layers = len(kept)


def _settings(block: nn.Module) -> list[dict[str, Any]]:
    def is_setting(name: str, value: Any) -> bool:
        return isinstance(value, int | float | str | None) and not name.startswith(("_", "layer_id", "training"))

    return [{name: value for name, value in vars(part).items() if is_setting(name, value)} for part in block.modules()]
