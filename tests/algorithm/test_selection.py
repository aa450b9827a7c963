import itertools
import math
import random

import pytest

from zssvd_pl import Factored, Greedy, Pivoted, Remapped, SecondOrder, Uniform, ZeroSum
from zssvd_pl.algorithm.selection import Spectrum


def problem(seed, count=6, sides=(40, 90)):
    generator = random.Random(seed)
    shapes = [(generator.randint(*sides), generator.randint(*sides)) for _ in range(count)]
    spectra = []
    for shape in shapes:
        scale = generator.uniform(0.3, 3)
        values = sorted((scale * generator.expovariate(1) for _ in range(min(shape))), reverse=True)
        spectra.append(Spectrum(values, [value * generator.gauss(0, 1) for value in values]))
    return shapes, spectra


def appendix(shapes, spectra, retention, real_storage):
    """Algorithms 1 and 2, line by line, with lists for heaps. Returns the ranks and the running sum."""
    budget = (1 - retention) * sum(m * n for m, n in shapes)
    threshold = [math.ceil(m * n / (m + n)) for m, n in shapes]
    order = [sorted(range(len(values)), key=values.__getitem__) for values, _, _ in spectra]
    pointer, plus, minus = [1] * len(shapes), [], []

    def push(layer):
        change = spectra[layer].loss_changes[order[layer][pointer[layer] - 1]]
        (plus if change >= 0 else minus).append((abs(change), layer, change))

    for layer in range(len(shapes)):
        push(layer)
    removed, sums = 0, [0.0]
    while removed < budget and (plus or minus):
        heap = (plus or minus) if sums[-1] <= 0 else (minus or plus)
        _, layer, change = heap.pop(heap.index(min(heap)))
        sums.append(sums[-1] + change)
        pointer[layer] += 1
        m, n = shapes[layer]
        k = min(m, n) - (pointer[layer] - 1)
        if real_storage:
            removed += min(m * n, (k + 1) * (m + n)) - min(m * n, k * (m + n))
        else:
            removed += m + n if k <= threshold[layer] else 0
        if k > 1:  # the paper lets a matrix vanish; we keep one component
            push(layer)
    return [min(shape) - (p - 1) for shape, p in zip(shapes, pointer, strict=True)], sums


def stored(plan, candidates):
    return sum(
        options.size(len(kept)) if kept else options.sizes[-1]
        for kept, options in zip(plan.kept, candidates, strict=True)
    )


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("retention", [0.8, 0.6, 0.4])
def test_zero_sum_against_the_appendix(seed, retention):
    shapes, spectra = problem(seed, count=30)
    candidates = [Factored().candidates(m, n, 1) for m, n in shapes]
    plan = ZeroSum(floor=0).select(spectra, candidates, int(retention * sum(m * n for m, n in shapes)))
    ranks, sums = appendix(shapes, spectra, retention, real_storage=True)
    assert plan.running_sum == sums
    assert plan.kept == [
        list(range(k)) if k * (m + n) < m * n else None for k, (m, n) in zip(ranks, shapes, strict=True)
    ]
    # As printed, the rule takes the same steps but stops early, since it rounds the break-even rank up.
    _, printed = appendix(shapes, spectra, retention, real_storage=False)
    assert printed == sums[: len(printed)]


RULES = [ZeroSum(), ZeroSum(spectral_order=False), Uniform(), SecondOrder(), Greedy("smallest_singular_value")]
RULES += [
    Greedy(criterion, spectral_order=o) for criterion in ("most_negative", "smallest_change") for o in (True, False)
]
STORAGES = [
    Factored(),
    Factored(bits=8),
    Pivoted(),
    Pivoted(bits=8, rank_multiple=2),
    Remapped(),
    Factored(rank_multiple=8),
]


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("storage", STORAGES, ids=str)
def test_every_rule_meets_the_budget_with_every_storage(rule, storage):
    for seed in range(2):
        shapes, spectra = problem(seed, count=50, sides=(64, 100))  # so that one step is under 0.005
        candidates = [storage.candidates(m, n, 2) for m, n in shapes]
        dense = 2 * sum(m * n for m, n in shapes)
        retention = random.Random(seed).uniform(0.3, 0.5 if storage.bits else 1)
        plan = rule.select(spectra, candidates, int(retention * dense))
        assert retention - 0.005 <= stored(plan, candidates) / dense <= retention
        assert all(len(kept) % (storage.rank_multiple or 1) == 0 for kept in plan.kept if kept)


@pytest.mark.parametrize("rule", [ZeroSum(floor=0.3), ZeroSum(), SecondOrder(floor=0.3)], ids=str)
def test_the_floor(rule):
    shapes, spectra = problem(0)
    spectra[0] = Spectrum(*([1e-6 * number for number in numbers] for numbers in spectra[0]))
    plan = rule.select(
        spectra, [Factored().candidates(m, n, 1) for m, n in shapes], math.ceil(0.4 * sum(m * n for m, n in shapes))
    )
    m, n = shapes[0]
    assert len(plan.kept[0]) == int(0.3 * m * n / (m + n))


@pytest.mark.parametrize("criterion", ["most_negative", "smallest_change"])
def test_without_spectral_order_the_dropped_components_come_first_by_the_criterion(criterion):
    shapes, spectra = problem(3, count=1)
    plan = Greedy(criterion, spectral_order=False).select(
        spectra, [Factored().candidates(*shapes[0], 1)], 10 * sum(shapes[0])
    )
    keys = [change if criterion == "most_negative" else abs(change) for change in spectra[0].loss_changes]
    assert plan.kept[0] == sorted(sorted(range(len(keys)), key=keys.__getitem__)[-10:])


def test_uniform_is_the_closed_scheme():
    shapes = [(60, 60), (60, 120), (120, 60)]
    spectra = [Spectrum([1.0] * 60, [0.0] * 60)] * 3
    plan = Uniform().select(spectra, [Factored().candidates(m, n, 1) for m, n in shapes], 9000)
    assert [len(kept) for kept in plan.kept] == [0.5 * m * n / (m + n) for m, n in shapes]


@pytest.mark.parametrize("seed", range(8))
def test_second_order_against_brute_force(seed):
    """At the budget where a multiplier's solution lands, no other choice of ranks does less harm."""
    shapes, spectra = problem(seed, count=3, sides=(8, 14))
    candidates = [Pivoted().candidates(m, n, 8) for m, n in shapes]

    def harm(ranks):
        return sum(v * v / 2 for k, (values, _, _) in zip(ranks, spectra, strict=True) for v in values[k:])

    options = itertools.product(*([*options.ranks, 99] for options in candidates))
    points = [
        (sum(options.size(k) for options, k in zip(candidates, ranks, strict=True)), harm(ranks)) for ranks in options
    ]
    for price in (1e-3, 1e-2):
        budget, _ = min(points, key=lambda point: point[1] + price * point[0])
        plan = SecondOrder(floor=0).select(spectra, candidates, budget)
        least = min(total for size, total in points if size <= budget)
        assert harm([len(kept) if kept else 99 for kept in plan.kept]) == pytest.approx(least)
        assert plan.running_sum[-1] == pytest.approx(least)
