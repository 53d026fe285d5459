"""The errors that the package raises on purpose."""

from __future__ import annotations


class InputError(ValueError):
    """Bad input. The text names the file, line and key as far as they are known, and the cause."""

    def __init__(
        self, cause: str, *key: str | int, file: str | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.key = key
        self.file = file
        self.line = line

    def under(self, *key: str | int) -> InputError:
        """Return this error with `key` put in front of its own."""
        return InputError(self.cause, *key, *self.key, file=self.file, line=self.line)

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part is not None)
        key = ".".join(str(part) for part in self.key)
        return ": ".join(part for part in (place, key, self.cause) if part)


class ModelWarning(UserWarning):
    """The model is valid, but probably not what was meant."""


class InfeasibleError(RuntimeError):
    """No certified design exists for what was asked. The text says who failed and why."""


class NetworkError(RuntimeError):
    """A node is missing, silent or unwilling. The text names it."""
