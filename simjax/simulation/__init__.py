"""Models, the replication engine, and estimates."""
