"""The kinds of covariance, one to a file. `base.Covariance` lists what each must answer."""
