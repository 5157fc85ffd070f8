"""Loading without the libraries' chatter. Leaving weights out is the point here, not a mishap."""

import contextlib
import pickle
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from safetensors import SafetensorError

from maviseg.models.loading.errors import ModelError


def _keeping_the_hubs_bars(switch: Callable[[], None]) -> None:
    """transformers switches the hub's progress bars along with its own."""
    from huggingface_hub import utils

    hidden = utils.are_progress_bars_disabled()
    switch()
    if utils.are_progress_bars_disabled() != hidden:
        (utils.disable_progress_bars if hidden else utils.enable_progress_bars)()


@contextlib.contextmanager
def quiet_loading(model: str, *libraries: Any) -> Iterator[None]:
    with warnings.catch_warnings(), contextlib.ExitStack() as stack:
        for category in (FutureWarning, DeprecationWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", ".*deprecated|Cannot (en|dis)able progress bars")
        for logging in (library.utils.logging for library in libraries):
            stack.callback(logging.set_verbosity, logging.get_verbosity())
            logging.set_verbosity_error()
            if logging.is_progress_bar_enabled():
                stack.callback(_keeping_the_hubs_bars, logging.enable_progress_bar)
                _keeping_the_hubs_bars(logging.disable_progress_bar)
        try:
            yield
        except ModelError:
            raise
        except (OSError, SafetensorError, pickle.UnpicklingError) as error:
            raise ModelError(f"cannot load {model}: {str(error).splitlines()[0]}") from error
