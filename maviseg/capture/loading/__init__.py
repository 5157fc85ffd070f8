"""From a hub id or a folder to a model in memory. `models.make_capturer` is the way in."""
