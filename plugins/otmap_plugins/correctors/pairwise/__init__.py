"""A transport map for each batch. docs/correct.md describes the method."""
