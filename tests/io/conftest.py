import re


def pytest_make_parametrize_id(val):
    """A file's content is a parameter here, and mutmut hands tests' names back to pytest."""
    return re.sub(r"[^\w.]+", "_", val, flags=re.ASCII)[:60] if isinstance(val, str) else None
