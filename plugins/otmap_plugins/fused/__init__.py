"""The built-in networks and the semi-dual loss, written out on tapes. Each point is a column."""
