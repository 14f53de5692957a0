"""Live topics, read by the code that reads a bag."""
