"""Maps and queries for the planner, and its routes."""
