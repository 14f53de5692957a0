"""The errors that fgnav raises on purpose. Each message is one line that names the cause."""

from typing import Any

__all__ = [
    "FactorError",
    "FgnavError",
    "InputError",
    "InputWarning",
    "NoAnswerError",
    "UnderconstrainedError",
]


class FgnavError(Exception):
    """Base of all fgnav errors."""


class InputError(FgnavError, ValueError):
    """A file or an argument is wrong. The command line exits with 2."""


class InputWarning(UserWarning):
    """A file was read, but rows were set aside or something had to be assumed."""


class NoAnswerError(FgnavError):
    """The input is valid but has no answer. The command line exits with 3."""


class UnderconstrainedError(NoAnswerError):
    """The factors leave the variable `key` free; `factors` are those that touch it."""

    def __init__(self, message: str, *, key: int = 0, factors: tuple[Any, ...] = ()) -> None:
        super().__init__(message)
        self.key = key
        self.factors = factors


class FactorError(NoAnswerError):
    """`factor` raised an exception (see `__cause__`) or gave a value that is not finite."""

    def __init__(self, message: str, *, factor: Any = None) -> None:
        super().__init__(message)
        self.factor = factor
