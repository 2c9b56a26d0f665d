"""One reader for each file format. `detect.read_file` chooses among them."""
