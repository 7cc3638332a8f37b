"""What every format provides, the options for reading it, and its cells as numbers."""
