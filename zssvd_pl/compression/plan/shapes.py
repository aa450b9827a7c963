"""The sizes that a run's phases are made of, in bytes and for one process. Those of a block are the largest block's."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from zssvd_pl.algorithm.reconstruction import TRAINING_BYTES
from zssvd_pl.algorithm.storage import MatrixShape
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.statistics import RequiredStatistics, measured_tokens, statistic_shape
from zssvd_pl.compression.plan.workload import Workload
from zssvd_pl.model.passes.head import chunk_tokens
from zssvd_pl.model.passes.statistics import statistic_key
from zssvd_pl.model.structure.couplings import CHANNELS
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.writing.writer import LOGIT_BYTES

_FUSED_ATTENTION = ("cpu", "cuda", "xpu")  # elsewhere attention holds a number for each pair of tokens
_MOST_TOGETHER = 64
_IN_ONE_BATCH, _SEQUENCES = 0.65, 2  # the share of the generated windows that have one length, and each one's parts
_KEPT_PER_END = 1.4  # numbers that a block keeps for its backward pass, for each that enters or leaves a target


class Shapes(NamedTuple):
    """`state` is the residual stream of one window.

    Attributes:
        weights: How many the blocks have, and `block_weights` one. Compressed, they hold `kept` times as many;
            passes compute with a pruned matrix at its full size.
        statistics: A block's sums, and `fitting` those of one of its stages.
        activations: What a block keeps of a batch for its backward pass; `passing` is what else a pass takes.
        pricing: The scratch memory for one matrix; likewise `encoding`, and `embedding` for the embeddings.
        training: That for training a pruned MLP, if the pipeline does.
        streaming: That for pricing a block, with its input Hessians.
        batching: That for all of a stage's matrices together.
        movable: The embeddings and the head, as far as they may rest on the host. `head` is the head's part.
        generating: The cache and the logits of the largest batch in which text could be generated.
    """

    blocks: int
    vocabulary: int
    state: int
    weights: int
    block_weights: int
    kept: float
    statistics: int
    fitting: int
    activations: int
    passing: int
    largest: MatrixShape
    pricing: int
    streaming: int
    encoding: int
    training: int
    embedding: int
    batching: int
    movable: int
    head: int
    generating: int


def matrix_shape(target: Target, method: Method) -> MatrixShape:
    coupled = method.whitening.output_side(target.rows, target.columns, bool(target.expert_group))
    return MatrixShape(target.rows, target.columns, coupled if target.block else 0)


def trained_weights(method: Method, budget: Budget) -> list[int]:
    """Of each MLP that the pipeline may train, at its full width."""
    mlps = (coupling for coupling in budget.couplings if coupling.kind == CHANNELS and method.pipeline.trains_mlps)
    return [sum(target.rows * target.columns for target in coupling.targets) for coupling in mlps]


def measure_shapes(
    model: Any, structure: Structure, method: Method, budget: Budget, required: RequiredStatistics, work: Workload
) -> Shapes:
    targets, head = [target for target in structure.targets if target.block], model.get_output_embeddings()
    width, tokens, storage = work.dtype.itemsize, work.seq_len * work.batch_size, method.storage
    shapes = {target: matrix_shape(target, method) for target in structure.targets}
    measured = measured_tokens(structure, method, work)
    by_block: dict[str, list[Target]] = defaultdict(list)
    for target in targets:
        by_block[target.block].append(target)

    def largest_block(size: Callable[[list[Target]], float]) -> int:
        return int(max(map(size, by_block.values())))

    def sums(block: list[Target]) -> int:
        kinds = ((kind, target) for target in block for kind in required[target.name])
        distinct = {statistic_key(*one): statistic_shape(*one, method.whitening, measured) for one in kinds}
        return 4 * sum(map(math.prod, distinct.values()))

    def fitting(block: list[Target]) -> int:
        """A Hessian and a drift, or the Hessians of all experts."""
        paired = (t.columns * (t.columns + min(t.rows, t.columns)) for t in block if not t.expert_group)
        return 4 * max(0, *paired, sum(target.columns**2 for target in block if target.expert_group))

    def pricing(target: Target) -> int:
        return storage.pricing_bytes(shapes[target], storage.needs_svd(budget.candidates[target.name]))

    def streaming(block: list[Target]) -> int:
        """A matrix is priced while the input Hessians of the later ones wait."""
        waiting, most = dict[str, int](), 0
        for target in reversed(block):
            most = max(most, pricing(target) + sum(waiting.values()))
            waiting[target.reads] = 4 * target.columns**2
        return most

    ends = largest_block(lambda block: sum((t.rows + t.columns * (t.reads == t.name)) * t.share for t in block))
    activations, pairs = int(_KEPT_PER_END * ends * tokens * width), 0
    if work.processes.device.type not in _FUSED_ATTENTION:
        pairs = 4 * _heads(model, head.in_features) * work.seq_len * tokens
        activations += pairs + 8 * head.in_features * tokens
    logits = 4 * head.out_features * min(tokens, chunk_tokens(head.out_features))
    fixed, per_token = structure.cached_numbers
    window = (_SEQUENCES * fixed + per_token * work.seq_len) * width + _SEQUENCES * LOGIT_BYTES * head.out_features
    weights = sum(target.rows * target.columns for target in targets)
    stages = method.pipeline.stages(structure, targets)
    heads = [target for target in structure.embeddings if target.tied or not target.lookup]
    return Shapes(
        blocks=len(structure.blocks),
        vocabulary=head.out_features,
        state=work.seq_len * head.in_features * width,
        weights=weights,
        block_weights=largest_block(lambda block: sum(target.rows * target.columns for target in block)),
        kept=1.0 if budget.couplings else storage.kept_share(budget.expected / weights, budget.itemsize),
        statistics=largest_block(sums),
        fitting=largest_block(fitting),
        activations=activations,
        passing=max(4 * logits, activations // 2 + 2 * pairs),
        largest=max((shapes[target] for target in targets), key=storage.encoding_bytes),
        pricing=max(map(pricing, targets)),
        streaming=largest_block(streaming),
        encoding=max(storage.encoding_bytes(shapes[target]) for target in targets),
        training=TRAINING_BYTES * max(trained_weights(method, budget), default=0),
        embedding=max((storage.embedding_bytes(shape) for t, shape in shapes.items() if not t.block), default=0),
        batching=max(_batched([storage.batch_bytes(shapes[target]) for target in stage]) for stage in stages),
        movable=sum(target.rows * target.columns * width for target in structure.embeddings),
        head=sum(target.rows * target.columns * width for target in heads),
        generating=int(_IN_ONE_BATCH * work.generated_windows * window),
    )


def _batched(sizes: Sequence[int]) -> int:
    return sum(min(sizes.count(size), _MOST_TOGETHER) * size for size in set(sizes))


def _heads(model: Any, width: int) -> int:
    with contextlib.suppress(Exception):  # a config may lack the name, or refuse it as it differs between blocks
        return int(model.config.get_text_config().num_attention_heads)
    return max(1, width // 64)
