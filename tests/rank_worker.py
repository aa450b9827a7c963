"""One rank of a two-process test. It runs the command lines of its input in one process group, as imports are slow."""

import json
import os
import sys
from contextlib import nullcontext, redirect_stdout
from pathlib import Path

from tests.lockstep import in_lockstep
from zssvd_pl.callbacks.export import Export
from zssvd_pl.cli import main


def record_held(self, trainer, module):
    """How much of the dense and the compressed targets this rank holds."""
    layers = module.run.weights.model.layers.values()
    blocks = module.run.weights.model.model.modules()
    assert len({id(block._get_fsdp_state()._comm_ctx) for block in blocks if hasattr(block, "_get_fsdp_state")}) <= 1
    dense = sum(
        (layer.weight.to_local() if hasattr(layer.weight, "to_local") else layer.weight).nbytes for layer in layers
    )
    tensors = sum(part.nbytes for layer in layers if layer.value for part in layer.value.tensors.values())
    Path(trainer.default_root_dir, f"held-{os.environ['LOCAL_RANK']}.json").write_text(json.dumps([dense, tensors]))


if __name__ == "__main__":
    Export.on_train_end = record_held
    for line in sys.stdin:
        arguments, codes, tolerance = json.loads(line)
        with in_lockstep(codes, False, tolerance) if codes else nullcontext(), redirect_stdout(sys.stderr):
            main(arguments)
        print("done", flush=True)
