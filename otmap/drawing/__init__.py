"""Pictures of plain points, which need to know nothing of maps."""
