"""One run of `fit`: the model's parts, and the text that it is fitted to and judged on."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from torch import Tensor

from zssvd_pl.compression.assembly import Assembly
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.calibration.corpus import Corpus
from zssvd_pl.compression.calibration.generation import Generation
from zssvd_pl.compression.state.best import BestIteration
from zssvd_pl.compression.validation import Validation
from zssvd_pl.data.datamodule import HELD_BACK, Text
from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require
from zssvd_pl.runtime import eviction
from zssvd_pl.runtime.cache import TensorCache, digest
from zssvd_pl.runtime.eviction import STATISTICS_FIX


@dataclass(frozen=True)
class Run(Assembly):
    calibration: Calibration
    validation: Validation
    best: BestIteration

    @classmethod
    def on(cls, parts: Assembly, text: Text) -> Self:
        """The record learns which text this is."""
        given, work, source = text.calibration, parts.plan.work, parts.source
        assert given is not None
        vocabulary = min(len(source.tokenizer), len(source.model.get_input_embeddings().weight))
        generation = Generation(
            work.generated_windows, given.shape[1], opening(source.tokenizer), vocabulary, text.settings["seed"]
        )
        cache = TensorCache(
            _statistics_folder(parts, given, generation), parts.weights.workspace, parts.progress.notice
        )
        evaluation = [part for name, ids in text.sets.items() if name != HELD_BACK for part in (name, ids)]
        trainer = {"max_epochs": work.iterations, "precision": work.precision}
        parts.results.settings |= {"data": text.settings, "trainer": trainer}
        parts.results.fingerprints |= {
            "calibration": digest(given, text.sets[HELD_BACK]),
            "evaluation": digest(*evaluation),
        }
        plan, weights, runner = parts.plan, parts.weights, parts.runner
        corpus = Corpus(weights, runner, given, generation, cache, plan.memory.piece)
        return cls(
            **{field.name: getattr(parts, field.name) for field in fields(Assembly)},
            calibration=Calibration(plan, weights, runner, corpus, cache),
            validation=Validation(weights, runner, text.sets, work.batch_size),
            best=BestIteration(plan.method, parts.results, weights, parts.progress),
        )


def _statistics_folder(parts: Assembly, given: Tensor, generation: Generation) -> Path | None:
    """Named by all that the statistics depend on."""
    root, work = parts.plan.resources.statistics_dir, parts.plan.work
    if root is None:
        return None
    problem = eviction.write_problem(root)
    for problem_of_any_rank in filter(None, work.processes.gather(problem)):
        message = f"Cannot save statistics in {root} ({problem_of_any_rank}). {STATISTICS_FIX}"
        require(root == eviction.default_folder().absolute(), message)
        parts.progress.notice(f"Statistics are not saved, as their default folder cannot be written. {STATISTICS_FIX}")
        return None
    text = [given, generation] if generation.windows else [given]
    return root / digest(parts.source.fingerprints, parts.source.settings, *text, work.dtype, work.precision)
