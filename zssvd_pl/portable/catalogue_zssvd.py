"""Every layout and kernel that is shipped. Each makes itself known when it is imported."""

from .factored_zssvd import FactoredLayout, Int8Layout, PivotedLayout, RemappedLayout
from .fused_zssvd import CPUKernel, ExactCPUKernel, TritonKernel
from .ggml_zssvd import GGMLLayout
from .int8_zssvd import Int8Kernel
from .layouts_zssvd import MergedLayout
from .packed_zssvd import PackedLayout
from .repacked_zssvd import RepackedKernel
from .trellis_zssvd import TrellisLayout

LAYOUTS = (
    FactoredLayout,
    Int8Layout,
    PivotedLayout,
    RemappedLayout,
    MergedLayout,
    PackedLayout,
    GGMLLayout,
    TrellisLayout,
)
KERNELS = (CPUKernel, ExactCPUKernel, TritonKernel, RepackedKernel, Int8Kernel)
