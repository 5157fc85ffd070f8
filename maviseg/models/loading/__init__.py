"""From a hub id or a folder to weights in memory. It knows no kind of model."""
