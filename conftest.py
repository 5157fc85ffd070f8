import os

# OpenBLAS reads this as NumPy loads it. Its idle threads would otherwise spin against torch's, and
# slow any benchmark's peer that uses both.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

pytest_plugins = ["tests.gpu.options", "tests.reporting"]
