"""Continuing from an earlier state of the same run."""

from pathlib import Path
from typing import Any

from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state.checkpoint_format import differences
from zssvd_pl.errors import require


def adopt_results(run: Run, saved: dict[str, Any], resumed_from: Path | None, epochs: int) -> None:
    """Those of a checkpoint. A run that goes on from it must have the same text too."""
    found = differences(saved, run.report(), with_data=resumed_from is not None)
    require(
        not found,
        f"The checkpoint is from a different run: {'; '.join(found)}. Undo that, or start a new run. "
        "--ckpt_path alone, without --config, brings the run's own settings.",
    )
    run.results.adopt(saved)
    run.progress.continue_from(saved["seconds"], saved["notices"], saved["caveats"])
    if resumed_from is not None:
        require(
            run.results.iteration <= epochs,
            f"The checkpoint is of iteration {run.results.iteration}; set --trainer.max_epochs to at least that.",
        )
        run.best.recover(resumed_from.parent)
