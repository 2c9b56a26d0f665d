"""Tables of text, as people and their programs really write them. Start from `reading.read_text`.

A clean file goes straight to NumPy's parser (`fast`). Any other is cut into `cells` at its
`separators`, and its `rows` of data are told from the `titles` above them. Whatever could be read
in two ways is refused, with the key that settles it.
"""
