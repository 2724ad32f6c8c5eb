"""What the package raises and warns."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause."""


class RangeWarning(UserWarning):
    """A prediction goes beyond what its fit or its law supports."""
