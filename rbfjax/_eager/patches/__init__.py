"""Planning a local fit: where its patches go, and which points each one holds."""
