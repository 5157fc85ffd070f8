"""One step of the report, in this process: python -m bench.gpu_report.step timing"""

import argparse
import contextlib
import importlib
import sys
import warnings

from bench.gpu_report import findings


def _show(message, category, *_, **__):
    """Such as that of a fallback, which changes what the figures are of."""
    if category is RuntimeWarning:
        findings.note(f"Warning: {message}")


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("step")
    parser.add_argument("--capture", action="append", default=[])
    parser.add_argument("--hide", action="append", default=[])
    parser.add_argument("--rehearse")
    options = parser.parse_args()
    sys.modules |= dict.fromkeys(options.hide)
    warnings.showwarning = _show
    import torch

    with contextlib.ExitStack() as stack:
        if options.rehearse and options.step != "building":
            from bench.gpu_report.rehearsal import rehearsing

            stack.enter_context(rehearsing())
        if not (options.rehearse or torch.cuda.is_available()):
            cause = f"torch {torch.__version__} sees no GPU"
            return findings.hopeless(f"{cause}. `make rehearse-gpu` runs the report without one")
        with torch.no_grad(), findings.attempt("The step stopped"):
            importlib.import_module(f"bench.gpu_report.{options.step}").run(options)


if __name__ == "__main__":
    main()
