"""What `--keep` holds: every verdict in SQLite, and photos in folders that `teach` and `update` can read."""
