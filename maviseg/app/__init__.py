"""The page of `maviseg app`, and its server."""
