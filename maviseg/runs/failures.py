"""One photograph's failure, which a run reports and passes over, and the run's own."""

import errno
import os
from pathlib import Path

from maviseg.common.errors import BackendUnavailableError, cause_of
from maviseg.io.images import UnreadableImageError
from maviseg.models.loading.errors import ModelError


def _would_stop_any(error: Exception) -> bool:
    if isinstance(error, PermissionError) and error.filename:
        return not os.access(Path(error.filename).parent, os.W_OK)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS):
        return True
    return isinstance(error, BackendUnavailableError | ImportError | ModelError)


def complaint_about(photograph: Path | str, error: Exception) -> str:
    """Raises the error instead if every photograph would meet it, as they would a full disk."""
    if _would_stop_any(error):
        raise error
    if isinstance(error, UnreadableImageError):
        return str(error)
    return f"{photograph}: {cause_of(error)}"
