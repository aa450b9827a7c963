"""The one exception that means "fix your input", as opposed to a fault in the package."""

import difflib
from collections.abc import Collection, Iterable


class ZSSVDError(ValueError):
    """A run cannot go on. The message is one line that names the cause and the fix."""


class Unmet(ZSSVDError):
    """The work is done, and its result misses a bound. A command then exits with 3."""


def require(condition: object, message: str) -> None:
    """Raise `ZSSVDError` with `message` unless `condition` holds."""
    if not condition:
        raise ZSSVDError(message)


def first_line(error: BaseException) -> str:
    """Shorten another library's exception so that it fits into one of our messages."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def suggestion(word: str, known: list[str]) -> str:
    """' Did you mean ...?' for a misspelt name, matching on the last part too."""
    tails = [name for name in known if name.replace("/", ".").rpartition(".")[2] == word.rpartition(".")[2].lstrip("-")]
    nearest = tails or difflib.get_close_matches(word, known, n=1, cutoff=0.6)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def require_positive(**options: int | None) -> None:
    for name, value in options.items():
        require(value is None or value >= 1, f"--{name} must be at least 1; got {value}.")


class Caveat(str):
    """A notice that bears on the model or on its figures. The model card repeats it, so it names no path."""


class Loss(Caveat):
    """A way in which the result would be wrong, or less than its source. Work starts only if its `word` is accepted."""

    word: str

    def __new__(cls, message: str, word: str = "") -> "Loss":
        loss = super().__new__(cls, message)
        loss.word = word
        return loss


def words_of(given: str | Iterable[str] | None) -> list[str]:
    """Of a list, or of one text with commas."""
    return (given if isinstance(given, str) else ",".join(given or ())).replace(",", " ").split()


def require_accepted(notices: Iterable[str], accepted: Collection[str], option: str = "--model.accept") -> None:
    losses = {one.word: one for one in notices if isinstance(one, Loss) and one.word not in accepted}
    require(not losses, f"{' '.join(losses.values())} To go on anyway, add {option} {','.join([*accepted, *losses])}")
