"""The errors whose messages are written for the user."""


class BackendUnavailableError(RuntimeError):
    pass


EXPECTED = (BackendUnavailableError, ImportError, MemoryError, OSError, ValueError)


def cause_of(error: Exception) -> str:
    """Any other error says little without its kind."""
    return (isinstance(error, EXPECTED) and str(error)) or repr(error)
