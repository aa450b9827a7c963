"""What the five parts of a method share: they are named, plain data, and say which statistics they need."""

import dataclasses
from collections.abc import Iterator
from enum import StrEnum
from typing import Any, Self

from zssvd_pl.errors import ZSSVDError, suggestion


class Statistic(StrEnum):
    """A mean over the calibration tokens; x is a layer's input and g the loss gradient at its output."""

    INPUT_COVARIANCE = "input_covariance"  # x x', [n, n]
    INPUT_MAGNITUDE = "input_magnitude"  # |x|, [n]
    INPUT_MEAN = "input_mean"  # x, [n]
    INPUT_SQUARE = "input_square"  # x^2, [n]
    INPUT_SIXTH = "input_sixth"  # max |x|^6, [1]; its sum bounds the largest input, and is near that if it is rare
    RESPONSE = "response"  # W x x' W', [m, m]
    OUTPUT_COVARIANCE = "output_covariance"  # g g', [m, m]
    INPUT_FISHER = "input_fisher"  # each window's squared weight gradient, summed over the outputs, [n]
    WEIGHTED_INPUT = "weighted_input"  # |g|^2 x, [n]
    TOKEN_SHARE = "token_share"  # 1 if the token is routed to the layer, [1]
    COLUMN_REACH = "column_reach"  # no mean, and always at hand: how large each column's weights are, [n]
    ROW_REACH = "row_reach"  # and each row's, [m]

    @property
    def needs_backward(self) -> bool:
        """Statistics without a backward pass depend on the input alone, so layers that share it share them."""
        return self in (Statistic.OUTPUT_COVARIANCE, Statistic.INPUT_FISHER, Statistic.WEIGHTED_INPUT)

    def shape(self, rows: int, columns: int, block: int = 0) -> tuple[int, ...]:
        """Of the output covariance only diagonal blocks may be kept."""
        if self is Statistic.OUTPUT_COVARIANCE and 0 < block < rows:
            return (rows // block, block, block)
        if self in (Statistic.TOKEN_SHARE, Statistic.INPUT_SIXTH):
            return (1,)
        if self in (Statistic.OUTPUT_COVARIANCE, Statistic.RESPONSE):
            return (rows, rows)
        return (columns, columns) if self is Statistic.INPUT_COVARIANCE else (columns,)


class Choice:
    """Base of every whitening, selection, correction, storage and pipeline. Concrete choices are dataclasses."""

    def describe(self) -> dict[str, Any]:
        """This choice as it is written in YAML."""
        return {"class_path": type(self).__name__, "init_args": dataclasses.asdict(self)}  # type: ignore[call-overload]

    @classmethod
    def kinds(cls) -> Iterator[type[Self]]:
        for kind in cls.__subclasses__():
            yield kind
            yield from kind.kinds()

    @classmethod
    def named(cls, name: str) -> type[Self]:
        """Only classes that are already imported qualify, so a file cannot make us run code."""
        known = {kind.__name__: kind for kind in cls.kinds() if dataclasses.is_dataclass(kind)}
        if name not in known:
            hint = suggestion(name, list(known))
            raise ZSSVDError(f"Unknown {cls.__name__.lower()} {name}.{hint} There are {', '.join(known)}.")
        return known[name]

    @classmethod
    def restore(cls, description: dict[str, Any]) -> Self:
        """Invert `describe`."""
        return cls.named(description["class_path"])(**description["init_args"])
