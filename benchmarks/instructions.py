"""The machine instructions for each weight in the main loop of the one-token products, on Hopper. It needs no GPU.

An H100 issues at most about 30 trillion thread-instructions a second, and reads dense bfloat16 weights at 1.5 trillion.
So at 20 instructions a weight a kernel can at best tie with dense, and at 5 be four times as fast. The last figure of
a line is for all the launches of a layer of 4,096 x 4,096, with their set-up, the scales and the rotations.
"""

import argparse
import math

import torch

from benchmarks.compiling import Compiled, launches_of, named_settings
from zssvd_pl.portable.kernel_gpu_zssvd import product
from zssvd_pl.portable.kernel_launch_zssvd import Launch
from zssvd_pl.portable.layout_coded_zssvd import CodedLayout
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.layout_trellis_zssvd import TrellisLayout

SIDE = 4096
LAYOUTS: dict[str, CodedLayout] = {
    **{f"packed, {bits} bits": PackedLayout.of_key([SIDE, SIDE, 0, bits, 64, 1, 1]) for bits in (2, 3, 4)},
    "trellis": TrellisLayout.of_key([SIDE, SIDE, 0, 37, 64, 64]),
}


def product_launches(
    layout: CodedLayout, tokens: int, dtype: torch.dtype = torch.bfloat16, backward: bool = False
) -> list[tuple[Launch, tuple[torch.Tensor, ...]]]:
    x = torch.empty(tokens, layout.key[not backward], dtype=dtype, device="meta")
    return launches_of(lambda: product(layout, x, list(layout.empty(x).values()), backward))


def counted(layout: CodedLayout) -> tuple[float, float, float]:
    """For each weight: the main loop's instructions, its loads, and the instructions of the whole layer."""
    whole, loop, each = 0.0, [], 1.0
    for launch, tensors in product_launches(layout, 1):
        compiled, settings = Compiled(launch, tensors), named_settings(launch)
        whole += math.prod(launch.programs) * compiled.instructions(settings.get("steps", 1))
        if "steps" in settings:
            loop, each = (
                compiled.loops[0],
                settings["HIGH"] * settings.get("WIDE", settings.get("RUN")) / compiled.threads,
            )
    return len(loop) / each, sum("LDG" in text for text in loop) / each, whole / (layout.rows * layout.columns)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, layout in LAYOUTS.items():
        print("{}: {:.1f} instructions a weight, {:.2f} of them loads; {:.1f} in all".format(name, *counted(layout)))


if __name__ == "__main__":
    main()
