"""The errors and warnings of the library."""

__all__ = [
    "ArgumentError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "DesignError",
    "FormulaError",
    "IdentificationWarning",
    "IncompleteCTError",
    "IncompleteCTWarning",
    "InferenceError",
    "InferenceWarning",
    "LimitError",
    "OptionError",
]


class IncompleteCTError(ValueError):
    """Base class of every error that bad input raises."""


class DataError(IncompleteCTError):
    """A column, label or count cannot be used as given."""


class FormulaError(IncompleteCTError):
    """A formula does not describe a model of the data."""


class OptionError(IncompleteCTError):
    """An argument has a value that is not allowed."""


class ArgumentError(OptionError, TypeError):
    """A call has an argument that it does not take, or lacks one that it needs."""


class DesignError(IncompleteCTError):
    """A survey design is incomplete, or the estimator cannot honour it."""


class InferenceError(IncompleteCTError):
    """The fit cannot answer the question that was asked of it."""


class LimitError(IncompleteCTError):
    """The problem is larger than the library takes on."""


class IncompleteCTWarning(UserWarning):
    """Base class of every warning of the library.

    Its ``code`` is the lasting name of what was found, such as ``"separation"``.
    """

    code: str = ""


class DataWarning(IncompleteCTWarning):
    """The data were read, but may not mean what they seem to."""


class ConvergenceWarning(IncompleteCTWarning):
    """An iteration stopped early, or chains have not mixed."""


class IdentificationWarning(IncompleteCTWarning):
    """The data do not determine part of the table."""


class InferenceWarning(IncompleteCTWarning):
    """An estimate, interval or test may not be trustworthy."""
