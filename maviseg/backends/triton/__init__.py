"""backend="triton". Importing this package alone doesn't load Triton."""
