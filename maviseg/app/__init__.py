"""The page of `maviseg app`. It uses only the public API."""
