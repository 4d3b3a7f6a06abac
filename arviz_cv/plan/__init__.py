"""The options, the Plan, and the path from a trace to its estimates."""
