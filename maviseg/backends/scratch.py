import sys


def release_memory() -> int:
    """Frees the scratch memory that the CPU kernels keep between calls, which is at most 256 MiB.

    Returns its size in bytes. It is safe at any time: a call in progress keeps what it is using.
    """
    backend = sys.modules.get("maviseg.backends.cpu")
    return backend.release_memory() if backend else 0
