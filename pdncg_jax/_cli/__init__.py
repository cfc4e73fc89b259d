"""The `pdncg` command: its options, the files it reads and writes, and its reports."""
