"""The built-in agents. Each is a program: a JSON request on stdin, a JSON response on stdout."""
