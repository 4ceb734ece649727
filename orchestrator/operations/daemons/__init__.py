"""Start, find and stop the background supervisor and server."""
