"""One run of `fit`: a draft, and the text that it is fitted to and judged on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from torch import Tensor

from zssvd_pl.compression.best import BestIteration
from zssvd_pl.compression.calibration import Calibration
from zssvd_pl.compression.corpus import Corpus
from zssvd_pl.compression.draft import Draft
from zssvd_pl.compression.generation import Generation
from zssvd_pl.compression.validation import Validation
from zssvd_pl.data.datamodule import HELD_BACK, Text
from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require
from zssvd_pl.runtime import eviction
from zssvd_pl.runtime.cache import TensorCache, digest
from zssvd_pl.runtime.eviction import STATISTICS_FIX


@dataclass(frozen=True)
class Run:
    draft: Draft
    calibration: Calibration
    validation: Validation
    best: BestIteration

    @classmethod
    def on(cls, draft: Draft, text: Text) -> Self:
        """The draft's record learns which text this is."""
        given, work, source = text.calibration, draft.plan.work, draft.source
        assert given is not None
        vocabulary = min(len(source.tokenizer), len(source.model.get_input_embeddings().weight))
        generation = Generation(
            work.generated_windows, given.shape[1], opening(source.tokenizer), vocabulary, text.settings["seed"]
        )
        cache = TensorCache(_statistics_folder(draft, given, generation), draft.weights.workspace)
        evaluation = [part for name, ids in text.sets.items() if name != HELD_BACK for part in (name, ids)]
        trainer = {"max_epochs": work.iterations, "precision": work.precision}
        draft.results.settings |= {"data": text.settings, "trainer": trainer}
        draft.results.fingerprints |= {
            "calibration": digest(given, text.sets[HELD_BACK]),
            "evaluation": digest(*evaluation),
        }
        calibration = Calibration(draft, Corpus(draft, given, generation, cache), cache)
        return cls(draft, calibration, Validation(draft, text.sets), BestIteration(draft))


def _statistics_folder(draft: Draft, given: Tensor, generation: Generation) -> Path | None:
    """Named by all that the statistics depend on."""
    root, work = draft.plan.resources.statistics_dir, draft.plan.work
    if root is None:
        return None
    problem = eviction.write_problem(root)
    for problem_of_any_rank in filter(None, work.ranks.gather(problem)):
        message = f"Cannot save statistics in {root} ({problem_of_any_rank}). {STATISTICS_FIX}"
        require(root == eviction.default_folder().absolute(), message)
        draft.progress.notice(f"Statistics are not saved, as their default folder cannot be written. {STATISTICS_FIX}")
        return None
    config = {key: value for key, value in draft.source.model.config.to_dict().items() if "name" not in key}
    text = [given, generation] if generation.windows else [given]
    return root / digest(draft.source.fingerprint, config, *text, work.dtype, work.precision)
