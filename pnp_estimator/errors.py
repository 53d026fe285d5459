"""The errors that the package raises on purpose."""

from __future__ import annotations


class InputError(ValueError):
    """Bad input. The text names the file, line and key as far as they are known, and the cause.

    Attributes
    ----------
    cause : str
    key : tuple of str or int
        The way to the value at fault.
    file : str or None
    line : int or None

    Examples
    --------
    >>> from pnp_estimator import InputError, Subsystem
    >>> try:
    ...     Subsystem("tank", A=0.9, C=1, error_bound=-1)
    ... except InputError as error:
    ...     print(error)
    error_bound: half-widths cannot be negative
    """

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
    """No certified design was found for what was asked. The text says who failed and why.

    Examples
    --------
    >>> from pnp_estimator import EstimatorNetwork, InfeasibleError, Network, Subsystem
    >>> unseen = Subsystem("tank", A=2, C=[], error_bound=1)
    >>> try:
    ...     EstimatorNetwork(Network([unseen], sample_time=1))
    ... except InfeasibleError as error:
    ...     print(str(error).splitlines()[0])
    tank: the mode at 2, in x0, is undetectable
    """


class NetworkError(RuntimeError):
    """A node is missing, silent or unwilling. The text names it."""
