"""Why a model can't be had."""


class ModelError(OSError):
    pass


def quantised(what: str, how: str) -> ModelError:
    return ModelError(
        f"{what} is quantised ({how}), which maviseg doesn't read. Use the unquantised model, for "
        "FLUX or SD3 with --dtype float8; or give FLUX a GGUF or float8 file as --transformer; or "
        "load it yourself, and pass the pipeline or model to Segmenter"
    )
