pytest_plugins = ["tests.gpu.options", "tests.reporting"]
