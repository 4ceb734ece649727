"""The command-line interface. Commands are imported on demand, so that --help is quick."""
