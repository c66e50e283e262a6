"""Turn users' files into typed rows and rejected rows.

The conventions of a file, such as its decimal mark, are detected from all its rows. Then each row
is parsed strictly. Start at `reading.read_file`. The `guess` modules serve `credcore init`.
"""
