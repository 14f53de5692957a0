"""What commands write: summaries, campaigns and missions."""
