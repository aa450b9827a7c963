"""What the five parts of a method share: they are named, plain data, and say which statistics they need."""

import dataclasses
import importlib
import os
import sys
from collections.abc import Iterator
from enum import StrEnum
from typing import Any, Self

from zssvd_pl.errors import ZSSVDError, first_line, require, suggestion

_OURS = "zssvd_pl."
SKETCH = 64  # sums of gradients, whose covariance is that of single ones


class Statistic(StrEnum):
    """A mean over the calibration tokens; x is a layer's input and g the loss gradient at its output."""

    INPUT_COVARIANCE = "input_covariance"  # x x', [n, n]
    INPUT_MAGNITUDE = "input_magnitude"  # |x|, [n]
    INPUT_MEAN = "input_mean"  # x, [n]
    INPUT_SQUARE = "input_square"  # x^2, [n]
    INPUT_SIXTH = "input_sixth"  # max |x|^6, [1]; its sum bounds the largest input, and is near that if it is rare
    RESPONSE = "response"  # W x x' W', [m, m]
    OUTPUT_COVARIANCE = "output_covariance"  # g g', or beside GRADIENT_LENGTH g g' / |g|, [m, m]
    INPUT_FISHER = "input_fisher"  # each window's squared weight gradient, summed over the outputs, [n]
    WEIGHTED_INPUT = "weighted_input"  # |g|^2 x, [n]
    GRADIENT_LENGTH = "gradient_length"  # no mean: |g| of each token, window by window, [tokens]
    HELD_BACK_GRADIENT = "held_back_gradient"  # g on the held-back text, by its place modulo SKETCH, [SKETCH m]
    TOKEN_SHARE = "token_share"  # 1 if the token is routed to the layer, [1]
    COLUMN_REACH = "column_reach"  # no mean, and always at hand: how large each column's weights are, [n]
    ROW_REACH = "row_reach"  # and each row's, [m]

    @property
    def needs_backward(self) -> bool:
        """Statistics without a backward pass depend on the input alone, so layers that share it share them."""
        of_outputs = Statistic.OUTPUT_COVARIANCE, Statistic.HELD_BACK_GRADIENT
        return self in (*of_outputs, Statistic.INPUT_FISHER, Statistic.WEIGHTED_INPUT, Statistic.GRADIENT_LENGTH)

    def shape(self, rows: int, columns: int, block: int = 0, tokens: int = 0) -> tuple[int, ...]:
        """Of the output covariance only diagonal blocks may be kept."""
        if self is Statistic.OUTPUT_COVARIANCE and 0 < block < rows:
            return (rows // block, block, block)
        if self is Statistic.HELD_BACK_GRADIENT:
            return (SKETCH * rows,)
        if self is Statistic.GRADIENT_LENGTH:
            return (tokens,)
        if self in (Statistic.TOKEN_SHARE, Statistic.INPUT_SIXTH):
            return (1,)
        if self in (Statistic.OUTPUT_COVARIANCE, Statistic.RESPONSE):
            return (rows, rows)
        return (columns, columns) if self is Statistic.INPUT_COVARIANCE else (columns,)


class Choice:
    """Base of every whitening, selection, correction, storage and pipeline. Concrete choices are dataclasses, and one
    that lacks the decorator is made one."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return super().__new__(cls.as_dataclass())

    @classmethod
    def as_dataclass(cls) -> type[Self]:
        if "__dataclass_fields__" not in vars(cls) and not cls.__module__.startswith(_OURS):
            require(
                "__init__" not in vars(cls),
                f"{cls.__name__} must be a @dataclass without an __init__, so that its options can be saved.",
            )
            dataclasses.dataclass(cls)
        return cls

    @classmethod
    def class_path(cls) -> str:
        """Ours go by their bare names."""
        return cls.__name__ if cls.__module__.startswith(_OURS) else f"{cls.__module__}.{cls.__name__}"

    def describe(self) -> dict[str, Any]:
        """This choice as it is written in YAML."""
        return {"class_path": self.class_path(), "init_args": dataclasses.asdict(self)}  # type: ignore[call-overload]

    @classmethod
    def kinds(cls) -> Iterator[type[Self]]:
        for kind in cls.__subclasses__():
            yield kind
            yield from kind.kinds()

    @classmethod
    def named(cls, name: str) -> type[Self]:
        """Only classes that are already imported qualify, so a checkpoint cannot make us run code."""
        ours = {kind.__name__: kind for kind in cls.kinds() if kind.__module__.startswith(_OURS)}
        ours = {bare: kind for bare, kind in ours.items() if dataclasses.is_dataclass(kind)}
        theirs = [kind for kind in cls.kinds() if not kind.__module__.startswith(_OURS)]
        known = {key: kind for kind in theirs for key in (kind.__name__, kind.class_path())} | ours
        (home, _, bare), part = name.rpartition("."), cls.__name__.lower()
        name = bare if f"{home}.".startswith(_OURS) else name
        require(
            name in known or "." not in name,
            f"The {part} {name} is not imported, and a checkpoint alone never imports code. Import it, or name it "
            f"again as --model.{part} {name}, or give the run's config.yaml as --config.",
        )
        require(name in known, f"Unknown {part} {name}.{suggestion(name, list(ours))} There are {', '.join(ours)}.")
        return known[name].as_dataclass()

    @classmethod
    def imported(cls, name: str) -> str:
        """For a name that the user has given, with a module from the path or the working folder. Gives its true one."""
        (home, _, bare), part = name.rpartition("."), cls.__name__.lower()
        if not home or f"{home}.".startswith(_OURS):
            return name
        sys.path += [] if os.getcwd() in sys.path else [os.getcwd()]
        try:
            kind = getattr(importlib.import_module(home), bare)
        except (ImportError, AttributeError, TypeError) as error:
            raise ZSSVDError(f"Cannot import the {part} {name}: {first_line(error)}.") from error
        require(isinstance(kind, type) and issubclass(kind, cls), f"{name} is no subclass of zssvd_pl.{cls.__name__}.")
        lacking = ", ".join(sorted(kind.__abstractmethods__))
        require(not lacking, f"{name} must define {lacking}.")
        return str(kind.class_path())

    @classmethod
    def restore(cls, description: dict[str, Any]) -> Self:
        """Invert `describe`."""
        return cls.named(description["class_path"])(**description["init_args"])
