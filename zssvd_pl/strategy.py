"""FSDP2 for models that do not fit one device."""

from typing import Any

from lightning.pytorch.strategies import ModelParallelStrategy, Strategy


class ShardedStrategy(ModelParallelStrategy):
    """Lightning's `ModelParallelStrategy`, sharding over every device of every node.

    Its checkpoints are those of any other run: one small file of factors, restored before truncation would start.
    The parent class would save the dense shards and restore them after that.
    """

    restore_checkpoint_after_setup = False
    lightning_module_state_dict = Strategy.lightning_module_state_dict
    load_model_state_dict = Strategy.load_model_state_dict
    optimizer_state = Strategy.optimizer_state
    save_checkpoint = Strategy.save_checkpoint
    load_checkpoint = Strategy.load_checkpoint

    def __init__(self, process_group_backend: str | None = None) -> None:
        super().__init__(
            tensor_parallel_size=1, save_distributed_checkpoint=False, process_group_backend=process_group_backend
        )

    def setup_environment(self) -> None:
        self._data_parallel_size: Any = self.num_nodes * self.num_processes
        super().setup_environment()
