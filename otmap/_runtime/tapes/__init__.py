"""Float32 arithmetic that is recorded once and replayed as machine code."""
