"""A ground robot among landmarks: its description, its log, its map and its regions."""
