"""How long a run will take: its arithmetic, at rates that a few seconds on the device at hand give."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from zssvd_pl.algorithm.admm import LONGEST_SIDE
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.decomposition import decompose
from zssvd_pl.algorithm.hessians import Hessians, damped_cholesky
from zssvd_pl.algorithm.linalg import eigh, fast_dtype, fastest_float32, sums_in_float32
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.compression.plan.phases import windows_for
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.shapes import matrix_shape, trained_weights
from zssvd_pl.portable.layout_zssvd import layout_of
from zssvd_pl.runtime.devices import HOST, moved
from zssvd_pl.runtime.sums import exact_products

_SIDE_ON_CPU, _SIDE_ON_DEVICE = 512, 2048  # of the matrices that are timed
_BESIDE_PRODUCTS = 1.5  # attention, norms and activations
_CLOSE_FROM = 3.25  # bits a weight, from which a model is usually too close for a correction that may be left out
_NUMBERS_PER_LOGIT = 8  # that a loss reads or writes
_OF_A_GRAM = 0.6  # the share of a symmetric product that is computed
_ONLOADS_CALIBRATING, _ONLOADS_FITTING = 4, 19  # times that a token's state is copied for each block that is onloaded
_MOST_GAIN_IN_ORDER = 1.4  # of rounding on several processes, if each stage waits for the one before


class Rates(NamedTuple):
    """Seconds for one unit of each kind of work.

    Attributes:
        passes: A multiply-add in the passes' dtype; likewise in `sums`, in `plain` float32 and in ADMM's `fast` dtype.
        eigh: The cube of a side, and `svd` the same for a decomposition.
        number: A number that an elementwise operation takes, and `copy` a byte that is onloaded.
        rounding: A weight that is encoded.
        pricing: A matrix whose schemes are priced. That takes a sample of one size from each, however small.
    """

    passes: float
    sums: float
    plain: float
    fast: float
    eigh: float
    svd: float
    number: float
    copy: float
    rounding: float
    pricing: float


@torch.no_grad()
def measure_rates(plan: Plan) -> Rates:
    device, dtype, storage = plan.work.processes.device, plan.work.dtype, plan.method.storage
    side = min(_SIDE_ON_CPU if device.type == "cpu" else _SIDE_ON_DEVICE, plan.shapes.largest.columns)
    seeded = torch.Generator(HOST).manual_seed(0)
    on_host = torch.randn(side, 2 * side, generator=seeded, dtype=torch.float32, device=HOST)
    wide = moved(on_host, device)
    gram = wide @ wide.T

    def timed(work: Callable[[], object], units: float, repeats: int = 3) -> float:
        best = math.inf
        for _ in range(repeats):
            start = time.perf_counter()
            work()
            float(gram[0, 0])  # waits for the device
            best = min(best, time.perf_counter() - start)
        return best / units

    def product(dtype: torch.dtype) -> float:
        matrix = wide.to(dtype)
        return timed(lambda: matrix.T @ matrix, 4 * side**3)

    candidates = storage.candidates(side, side, plan.budget.itemsize)
    wanted = side**2 * plan.budget.expected / (plan.budget.dense / plan.budget.itemsize)
    offers = zip(candidates.sizes, candidates.schemes, strict=True)
    schemes = sorted((pair for pair in offers if pair[1] and not pair[1].rank), key=lambda pair: abs(pair[0] - wanted))
    hessians, rounding = Hessians(damped_cholesky(gram, 0.1), damped_cholesky(gram, 0.1)), 0.0
    hessians.input.peak = wide.amax()
    square = wide[:, :side].clone()
    vectors, repeats = decompose(square, hessians)[1], 1 + (device.type != "cpu")  # a GPU compiles at first
    pricing = timed(lambda: storage.costs(candidates, square, hessians, vectors), 1, repeats)
    if schemes and (scheme := schemes[0][1]):
        job = Job(layout_of(side, side, scheme), [square], hessians)
        rounding = timed(lambda: storage.encode([job], dtype), side**2, repeats)
    with fastest_float32():
        passes = product(dtype)
        with exact_products(dtype):
            sums = passes if dtype.itemsize == 2 and sums_in_float32(device, dtype) else product(torch.float32)
    return Rates(
        passes,
        sums,
        product(torch.float32),
        product(fast_dtype(device)),
        timed(lambda: eigh(gram), side**3, 2),
        timed(lambda: decompose(wide[:, :side], hessians), side**3, 1),
        timed(wide.exp, wide.numel()),
        timed(lambda: moved(on_host, device), on_host.nbytes),
        rounding,
        pricing,
    )


def estimate_seconds(plan: Plan, rates: Rates | None = None) -> dict[str, float]:
    """By the phase. A correction counts as if it were not skipped."""
    rates, work, method, pipeline = rates or measure_rates(plan), plan.work, plan.method, plan.pipeline
    inner = [target for target in plan.structure.targets if target.block]
    shapes = {target: matrix_shape(target, method) for target in plan.structure.targets}
    vocabulary, width = plan.shapes.vocabulary, plan.shapes.state // work.seq_len // work.dtype.itemsize
    blocks = _BESIDE_PRODUCTS * rates.passes * sum(t.rows * t.columns * t.share for t in inner)  # for one token
    head = vocabulary * (width * rates.passes + _NUMBERS_PER_LOGIT * rates.number)
    inputs = rates.sums * sum(_OF_A_GRAM * t.columns**2 * t.share for t in inner if t.reads == t.name)
    outputs = rates.sums * sum(_OF_A_GRAM * t.rows * shapes[t].coupled * t.share for t in inner)
    drifts = rates.sums * sum(t.columns * min(t.columns, t.rows) for t in inner if t.reads == t.name and t.share == 1)
    onloading = 0 if plan.memory.resident else rates.copy * width * work.dtype.itemsize * plan.shapes.blocks
    backward = any(kind.needs_backward for kind in method.whitening.statistics)

    def tokens(count: float) -> int:
        return windows_for(work, count) * work.seq_len

    passing = blocks * (1 + backward * (1 + (not plan.memory.resident))) + backward * 2 * head
    passing += _ONLOADS_CALIBRATING * onloading
    held_back_own = work.held_back_windows * bool(work.generated_windows)
    guarded = (work.held_back_windows + held_back_own) * (Statistic.HELD_BACK_GRADIENT in method.whitening.statistics)
    calibrating = tokens(pipeline.dense_tokens(plan.structure) or math.inf) * (passing + inputs + backward * outputs)
    calibrating += math.ceil(guarded / work.processes.count) * work.seq_len * passing
    generated = (work.generated_windows + held_back_own) * work.seq_len / work.processes.count
    fitted = pipeline.window_count(plan.structure, work.windows + work.generated_windows, work.seq_len) * work.seq_len
    fitting = blocks * (3 if plan.memory.states.kept == 4 else 4) + inputs + drifts + _ONLOADS_FITTING * onloading
    fitting += 3 * rates.sums * sum(trained_weights(method, plan.budget)) * plan.budget.expected / plan.budget.dense
    scoring, rounding = rates.pricing * len(shapes), 0.0
    for target, (rows, columns, coupled) in shapes.items():
        svd = rates.svd * min(rows, columns) ** 2 * (min(rows, columns) + max(rows, columns)) / 2
        scoring += rates.plain * columns**3 / 2 + svd * method.storage.needs_svd(plan.budget.candidates[target.name])
        rounding += rates.rounding * rows * columns + rates.plain * (
            columns**3 + 2 * rows * columns * (columns + coupled)
        )
        if method.storage.annealing and coupled and max(columns, coupled) <= LONGEST_SIDE:
            rounding += rates.fast * method.storage.annealing * rows * columns * (columns + 2 * coupled)
            rounding += rates.plain * 2 * columns**3 + rates.eigh * rows * coupled**2 / 2
    scoring += sum(rates.plain * 3 * coupling.consumer.columns**3 for coupling in plan.budget.couplings)
    corrected = work.iterations * tokens(method.correction.tokens_for(work))
    return {
        "generating text": 2 * generated * (blocks + head),
        "calibrating": calibrating,
        "scoring": scoring / work.processes.count,
        "fitting": tokens(fitted) * fitting * pipeline.pairs_models,
        "rounding": rounding / min(work.processes.count, _MOST_GAIN_IN_ORDER if pipeline.pairs_models else math.inf),
        "correcting": corrected * (3 * blocks + 3 * head + method.correction.needs_teacher * blocks),
    }


def steps_of(plans: Sequence[Plan]) -> list[dict[str, tuple[int, float]]]:
    """For runs of one model, by the names under which they report: each step's stage, and its seconds."""
    rates, found = measure_rates(plans[0]) if plans else None, []
    for plan in plans:
        seconds = estimate_seconds(plan, rates)
        bits = 8 * plan.budget.itemsize * plan.budget.expected / plan.budget.dense
        skipped = plan.method.correction.is_optional and bits >= _CLOSE_FROM
        found.append(
            {
                "generation": (0, seconds["generating text"]),
                "calibration": (0, seconds["calibrating"]),
                "scoring": (0, seconds["scoring"]),
                "rounding": (1, seconds["fitting"] + seconds["rounding"]),
                "correcting": (2, 0.0 if skipped else seconds["correcting"]),
            }
        )
    return found
