"""`assemble`: from source rows to a book. It opens no warehouse or file, and reads no clock."""
