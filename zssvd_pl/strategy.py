"""FSDP2 for models that do not fit one device."""

from datetime import timedelta

from lightning.pytorch.strategies import DDPStrategy
from torch.distributed.constants import default_pg_timeout
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh


class ShardedStrategy(DDPStrategy):
    """One process for each device of every node, over which the module shards its blocks with FSDP2.

    Lightning's `ModelParallelStrategy` would save the dense shards, and refuses two of the precisions. This launches
    as DDP does and wraps nothing, so checkpoints are those of any other run.

    Args:
        process_group_backend: Such as nccl or gloo; None suits the device.
        timeout: How long a process waits for the others. It must cover process 0 writing a checkpoint or the model.
    """

    def __init__(
        self, process_group_backend: str | None = None, timeout: timedelta | None = default_pg_timeout
    ) -> None:
        super().__init__(process_group_backend=process_group_backend, timeout=timeout)
        self._mesh: DeviceMesh | None = None

    @property
    def device_mesh(self) -> DeviceMesh:
        if self._mesh is None:
            self._mesh = init_device_mesh(self.root_device.type, (self.world_size,), mesh_dim_names=("data_parallel",))
        return self._mesh

    def configure_ddp(self) -> None:
        """The module has sharded itself."""
