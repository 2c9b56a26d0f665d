"""A covariance that is given as a matrix. Start from `reading.CovarianceReader`.

`layouts` finds out how the matrix is stored: as bare values (`packed`), or as rows that each say
where their value belongs (`entries`). The result is an `uncut.UncutCovariance`.
"""
