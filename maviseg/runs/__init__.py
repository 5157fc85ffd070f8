"""Work on many photographs: spreading it over processes, resuming it, and its folder of masks."""
