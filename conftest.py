pytest_plugins = ["tests.reporting"]
