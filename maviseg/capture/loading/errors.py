"""Why a model can't be had, in words that say what to do about it."""

import contextlib
from collections.abc import Iterator
from typing import Any


class ModelError(OSError):
    pass


class HubError(ModelError):
    """The hub didn't serve a file. What has been downloaded may still be enough."""


class UnreachableHubError(HubError):
    pass


class AbsentFileError(HubError):
    commit: str | None = None  # that lacks it, if the hub said


def quantised(what: str, how: str) -> ModelError:
    return ModelError(
        f"{what} is quantised ({how}), which maviseg doesn't read. Use the unquantised model, for "
        "FLUX or SD3 with --dtype float8; or give FLUX a GGUF or float8 file as --transformer; or "
        "load it yourself, and pass the pipeline or model to Segmenter"
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _refusal(model: str, error: Any) -> ModelError:
    from huggingface_hub import errors

    status = error.response.status_code
    said = error.server_message or error.response.headers.get("X-Error-Message")
    reply = f"the hub answered {status}" + (f": {said}" if said else "")
    token = "run `hf auth login` with a token that may read it"
    if isinstance(error, errors.RevisionNotFoundError):
        return ModelError(f"{model} has no such revision: give a branch, tag or commit ({reply})")
    if status == 404 and not isinstance(error, errors.RepositoryNotFoundError):
        # A mirror may send no more than the status.
        absent = AbsentFileError(f"the hub doesn't serve {model}: check the name ({reply})")
        absent.commit = error.response.headers.get("X-Repo-Commit")
        return absent
    if isinstance(error, errors.GatedRepoError):
        problem = f"{model} is gated: accept its terms on its Hugging Face page, then {token}"
    elif isinstance(error, errors.RepositoryNotFoundError):
        problem = (
            f"{model} is neither a folder nor a hub model that you can see: check the name, or "
            f"{token}"
        )
    elif status in (401, 403):
        problem = f"your token gives no access to {model}: {token}"
    else:
        problem = f"cannot fetch {model}; try again later"
    return HubError(f"{problem} ({reply})")


@contextlib.contextmanager
def hub_advice(model: str, downloading: str | None = None) -> Iterator[None]:
    """Around a call of huggingface_hub."""
    from huggingface_hub import errors

    try:
        yield
    except errors.HFValidationError:
        raise
    except Exception as error:  # its HTTP library and its Xet client each have kinds of their own
        for cause in _causes(error):
            if isinstance(cause, errors.HfHubHTTPError):
                raise _refusal(model, cause) from error
        if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
            raise ModelError(f"cannot store {model} in the hub's cache: {error}") from error
        if downloading:
            reason = str(error).partition("\n")[0] or type(error).__name__
            raise HubError(
                f"the download of {model}'s {downloading} broke off ({reason}); run this again, "
                "which keeps the files that did arrive"
            ) from error
        raise UnreachableHubError(
            f"{model} is not a folder, is not wholly downloaded, and the hub cannot be reached: "
            "check the network, or give a local folder"
        ) from error
