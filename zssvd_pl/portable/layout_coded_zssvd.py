"""What a layout must say for the fused kernels to read its tensors as the file has them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from .layout_zssvd import MATRICES, Layout, Parts, Scheme


class Described(NamedTuple):
    """One matrix for the C code: the fields of its `Matrix`, where a tensor that it lacks has no name.

    Attributes:
        shape: That in which it is unpacked.
        finished: The product with that is still to be rotated and scaled.
    """

    settings: tuple[int, ...]
    tensors: tuple[str, ...]
    shape: tuple[int, int]
    finished: bool = False


class CodedLayout(Layout):
    """Its `key` has all that a product depends on, beginning with the rows and the columns."""

    key: tuple[int, ...]
    encodes_factors = False  # they come rounded
    without_kernel = "no kernel is installed"

    def __init__(self, rows: int, columns: int, scheme: Scheme) -> None:
        super().__init__(rows, columns, scheme)
        self.sizes = dict(zip(MATRICES, self.matrix_shapes(), strict=False))

    @classmethod
    def of_key(cls, key: Sequence[int]) -> "CodedLayout":
        raise NotImplementedError

    def described(self, name: str) -> Described:
        raise NotImplementedError

    def objection(self, device_type: str) -> str:
        """Why the kernels cannot take this scheme, and the fix."""
        return ""

    def transposed_product(self, y: Tensor, parts: Mapping[str, Tensor]) -> Tensor:
        """y @ W"""
        raise NotImplementedError

    def finish_transposed(self, y: Tensor, parts: Mapping[str, Tensor], name: str) -> Tensor:
        """The transpose of what the C code does to the product with an unpacked matrix."""
        return y

    def prepare_transposed(self, x: Tensor, parts: Mapping[str, Tensor], name: str) -> Tensor:
        """The transpose of what it does to that product's inputs."""
        raise NotImplementedError

    def checked(self, tensors: Sequence[Tensor], device_type: str) -> Parts:
        """By their names, from the order of `shapes`, if they are what a kernel may read without further checks."""
        parts = dict(zip(shapes := self.shapes(), tensors, strict=True))
        for name, part in parts.items():
            if (part.shape, part.dtype) != shapes[name] or not part.is_contiguous() or part.device.type != device_type:
                found = f"{part.dtype} {tuple(part.shape)} with strides {part.stride()} on {part.device}"
                raise ValueError(f"A packed layer's {name} is {found}, not {shapes[name]} on {device_type}.")
        return parts
