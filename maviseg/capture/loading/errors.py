"""Why a model can't be had, in words that say what to do about it."""

import contextlib
import ssl
import urllib.request
from collections.abc import Iterator
from typing import Any


class ModelError(OSError):
    pass


class HubError(ModelError):
    """The hub didn't serve a file. What has been downloaded may still be enough."""


class UnreachableHubError(HubError):
    pass


class BusyHubError(HubError):
    def __init__(self, model: str, status: int, seconds: float) -> None:
        """`seconds` is how long it asks us to wait, if it says."""
        when = f"in {seconds:.0f} s" if seconds >= 1 else "later"
        super().__init__(f"cannot fetch {model}; try again {when} (the hub answered {status})")
        self.model, self.status, self.seconds = model, status, seconds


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


def _why_unreachable(error: BaseException) -> str:
    from huggingface_hub import errors

    causes = list(_causes(error))
    if any(isinstance(cause, errors.OfflineModeIsEnabled) for cause in causes):
        return "HF_HUB_OFFLINE is set, or TRANSFORMERS_OFFLINE; unset it and check the network"
    said = next((text for each in causes[::-1] if (text := str(each))), type(error).__name__)
    said = said.partition("\n")[0]
    if any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes):
        return f"its certificate is not trusted ({said}); name the network's own in SSL_CERT_FILE"
    # Only their names, since a proxy's address may hold a password.
    proxies = sorted(urllib.request.getproxies().keys() & {"all", "http", "https"})
    through = "".join(f" and the proxy in {scheme.upper()}_PROXY" for scheme in proxies)
    return f"{said}; check the network{through}"


@contextlib.contextmanager
def hub_advice(model: str, downloading: str | None = None) -> Iterator[None]:
    """Around a call of huggingface_hub."""
    from huggingface_hub import errors

    try:
        yield
    except (errors.HFValidationError, BusyHubError):
        raise
    except Exception as error:  # its HTTP library and its Xet client each have kinds of their own
        for cause in _causes(error):
            if isinstance(cause, errors.HfHubHTTPError):
                raise _refusal(model, cause) from error
        of_network = isinstance(error, ConnectionError | ssl.SSLError)
        if isinstance(error, OSError) and error.errno and not of_network:
            raise ModelError(f"cannot store {model} in the hub's cache: {error}") from error
        if downloading:
            reason = str(error).partition("\n")[0] or type(error).__name__
            raise HubError(
                f"the download of {model}'s {downloading} broke off ({reason}); run this again, "
                "which keeps the files that did arrive"
            ) from error
        raise UnreachableHubError(
            f"{model} is not a folder, is not wholly downloaded, and the hub cannot be reached: "
            f"{_why_unreachable(error)}, or give a local folder"
        ) from error
