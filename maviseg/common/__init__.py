"""What every layer may use: argument checks, arrays, optional extras and comparing sources."""
