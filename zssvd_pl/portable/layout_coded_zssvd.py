"""What a layout must say for the fused kernels to read its tensors as the file has them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from .layout_zssvd import MATRICES, Layout, Scheme, Tensors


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

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        """So that layers of one shape share what has been planned for their products."""
        return type(other) is type(self) and other.key == self.key

    def by_torch(self, x: Tensor, ordered: Sequence[Tensor], backward: bool) -> Tensor:
        """What a kernel computes from the same arguments."""
        return (self.transposed_product if backward else self.apply)(x, self.checked(ordered, x.device.type))

    @classmethod
    def of_key(cls, key: Sequence[int]) -> "CodedLayout":
        raise NotImplementedError

    def described(self, name: str) -> Described:
        raise NotImplementedError

    def unsupported_reason(self, device_type: str) -> str:
        """Why the kernels cannot take this scheme, and the fix."""
        return ""

    def transposed_product(self, y: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        """y @ W"""
        raise NotImplementedError

    def finish_transposed(self, y: Tensor, tensors: Mapping[str, Tensor], name: str) -> Tensor:
        """The transpose of what the C code does to the product with an unpacked matrix."""
        return y

    def prepare_transposed(self, x: Tensor, tensors: Mapping[str, Tensor], name: str) -> Tensor:
        """The transpose of what it does to that product's inputs."""
        raise NotImplementedError

    def checked(self, ordered: Sequence[Tensor], device_type: str) -> Tensors:
        """By their names, from the order of `shapes`, if they are what a kernel may read without further checks."""
        tensors = dict(zip(shapes := self.shapes(), ordered, strict=True))
        for name, tensor in tensors.items():
            if (
                (tensor.shape, tensor.dtype) != shapes[name]
                or not tensor.is_contiguous()
                or tensor.device.type != device_type
            ):
                found = f"{tensor.dtype} {tuple(tensor.shape)} with strides {tensor.stride()} on {tensor.device}"
                raise ValueError(f"A packed layer's {name} is {found}, not {shapes[name]} on {device_type}.")
        return tensors
