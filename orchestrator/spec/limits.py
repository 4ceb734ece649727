"""Bounds on a workflow file, each checked before the work that it bounds is done."""

MAX_DEPTH = 64
MAX_VALUES = 5_000_000  # In the file, with YAML aliases written out.
MAX_COPIES = 1_000_000  # Jobs after expansion; the same again for files and for user data.
MAX_LINKS = 10_000_000  # Dependencies and uses of files. A list that jobs share counts once.
MAX_CHARACTERS = 512_000_000  # Text after variables and sweeps are filled in.
MAX_LISTED_LINKS = 10_000_000  # Dependencies that are written out one by one, as by `orch graph`.
MAX_UNPACKED_BYTES = 256 << 20  # Of a workbook, which is a zip file.
MAX_REGEX_SECONDS = 20  # Of CPU, for all the regexes that search one kind of name.
