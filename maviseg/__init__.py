"""Training-free refinement of open-vocabulary segmentation scores.

The public API is what docs/reference/ describes, and __init__.pyi lists. All else is private.
"""

import sys
from pathlib import Path

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Importing maviseg registers torch.ops.maviseg. Only the command waits, so that its help is quick.
if [Path(program).stem for program in sys.argv[:1]] != ["maviseg"]:
    globals().update({name: __getattr__(name) for name in __all__})
