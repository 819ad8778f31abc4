"""The package's exception and warning classes."""

import contextlib
import functools
import os
import warnings

# These standard modules are included because their decorators wrap our functions. CPython skips a file only
# if its name is longer than the prefix, hence the removed suffix.
_INTERNAL_FILE_PREFIXES = (
    os.path.dirname(__file__) + os.sep,
    *(str(module.__file__).removesuffix(".py") for module in (contextlib, functools)),
)


class DesignError(ValueError):
    """An argument is invalid or the request is infeasible. The message states the cause and a fix."""


class DesignWarning(UserWarning):
    """A result was returned, with a weakness that its user should know about."""


def warn(message: str, category: type[Warning] = DesignWarning) -> None:
    """Issue a warning that is attributed to the first caller outside the package."""
    warnings.warn(message, category, skip_file_prefixes=_INTERNAL_FILE_PREFIXES)
