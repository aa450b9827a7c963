"""Accuracy on tasks, through lm-evaluation-harness."""

import importlib.util
from collections.abc import Sequence
from numbers import Real
from statistics import mean
from typing import Any

from zssvd_pl.errors import require, suggestion

PAPER_TASKS = ["openbookqa", "arc_easy", "arc_challenge", "winogrande", "hellaswag", "piqa", "mathqa"]
_MAIN = ("acc", "exact_match")


class Harness:
    """The named tasks, checked before any model is loaded. `paper` stands for the paper's seven."""

    def __init__(self, tasks: Sequence[str], task_dir: str | None, chat: bool = False, examples: int = 0) -> None:
        require(examples >= 0, f"--num_fewshot must be 0 or more; got {examples}.")
        self._options = {"num_fewshot": examples, "apply_chat_template": chat, "fewshot_as_multiturn": chat}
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
        """On each task its unnormalised accuracy or exact match, if it has either, and their mean. And all metrics."""
        from lm_eval import simple_evaluate
        from lm_eval.models.huggingface import HFLM

        require(
            tokenizer.chat_template or not self._options["apply_chat_template"],
            "It has no chat template; leave out --chat.",
        )
        scores = simple_evaluate(
            HFLM(pretrained=model, tokenizer=tokenizer, batch_size=batch_size),
            tasks=self.tasks,
            limit=limit,
            task_manager=self.manager,
            log_samples=False,
            bootstrap_iters=0,
            **self._options,
        )["results"]
        metrics = {
            task: {
                key.removesuffix(",none"): float(v)
                for key, v in found.items()
                if "," in key and isinstance(v, Real) and "stderr" not in key
            }
            for task, found in scores.items()
        }
        firsts = {
            task: [v for key, v in metrics.get(task, {}).items() if key.partition(",")[0] in _MAIN]
            for task in self.tasks
        }
        accuracy = {task: values[0] for task, values in firsts.items() if values}
        return {
            "accuracy": accuracy,
            "mean_accuracy": mean(accuracy.values()) if accuracy else None,
            "metrics": metrics,
        }
