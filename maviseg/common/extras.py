"""Optional dependencies: a missing one gives its install command."""

import importlib.util


def require(extra: str, *modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ImportError(
                f"this needs {module}, which comes with maviseg's {extra} extra. In the maviseg "
                f'folder, run: pip install -e ".[{extra}]"'
            )
