"""Zero-shot accuracy through lm-evaluation-harness."""

import importlib.util
from collections.abc import Sequence
from statistics import mean
from typing import Any

from zssvd_pl.errors import require, suggestion

PAPER_TASKS = ["openbookqa", "arc_easy", "arc_challenge", "winogrande", "hellaswag", "piqa", "mathqa"]


class Harness:
    """The named tasks, checked before any model is loaded. `paper` stands for the paper's seven."""

    def __init__(self, tasks: Sequence[str], task_dir: str | None) -> None:
        require(importlib.util.find_spec("lm_eval"), "Tasks need lm-evaluation-harness: install the `eval` extra.")
        from lm_eval.tasks import TaskManager

        self.tasks = [task for name in tasks for task in (PAPER_TASKS if name == "paper" else [name])]
        # Indexing the harness's own thousands of tasks is slow, so it is skipped when all tasks are local.
        self.manager = TaskManager(include_path=task_dir, include_defaults=False)
        if set(self.tasks) - set(self.manager.all_tasks):
            self.manager = TaskManager(include_path=task_dir)
            for task in self.tasks:
                known = list(self.manager.all_tasks)
                require(task in known, f"Unknown task {task!r}.{'' if task in known else suggestion(task, known)}")

    def accuracy(self, model: Any, tokenizer: Any, limit: int | None, batch_size: int) -> dict[str, Any]:
        """Unnormalised accuracy on each task, and the mean."""
        from lm_eval import simple_evaluate
        from lm_eval.models.huggingface import HFLM

        scores = simple_evaluate(
            HFLM(pretrained=model, tokenizer=tokenizer, batch_size=batch_size),
            tasks=self.tasks,
            num_fewshot=0,
            limit=limit,
            task_manager=self.manager,
            log_samples=False,
            bootstrap_iters=0,
        )["results"]
        for task in self.tasks:
            require("acc,none" in scores[task], f"The task {task} reports no accuracy; choose multiple-choice tasks.")
        accuracy = {task: float(scores[task]["acc,none"]) for task in self.tasks}
        return {"accuracy": accuracy, "mean_accuracy": mean(accuracy.values())}
