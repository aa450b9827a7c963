"""Every layout and kernel that is shipped. Each makes itself known when it is imported."""

from .kernel_fused_zssvd import CPUKernel, ExactCPUKernel, TritonKernel
from .kernel_int8_zssvd import Int8Kernel
from .kernel_repacked_zssvd import RepackedKernel
from .layout_affine_zssvd import AffineLayout
from .layout_exl3_zssvd import EXL3Layout
from .layout_factored_zssvd import FactoredLayout, Int8Layout, PivotedLayout, RemappedLayout
from .layout_float_zssvd import FP4Layout, FP8Layout
from .layout_ggml_zssvd import GGMLLayout
from .layout_packed_zssvd import PackedLayout
from .layout_pruned_zssvd import PrunedLayout
from .layout_sliced_zssvd import SlicedLayout
from .layout_trellis_zssvd import TrellisLayout
from .layout_zssvd import MergedLayout

LAYOUTS = (
    FactoredLayout,
    Int8Layout,
    PivotedLayout,
    RemappedLayout,
    MergedLayout,
    PackedLayout,
    GGMLLayout,
    TrellisLayout,
    EXL3Layout,
    AffineLayout,
    FP4Layout,
    FP8Layout,
    PrunedLayout,
    SlicedLayout,
)
KERNELS = (CPUKernel, ExactCPUKernel, TritonKernel, RepackedKernel, Int8Kernel)
