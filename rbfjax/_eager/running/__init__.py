"""Where and in what sizes programs run: the host, threads, batches and their memory."""
