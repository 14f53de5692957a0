"""What every reader stands on: text, tables, documents and single images."""
