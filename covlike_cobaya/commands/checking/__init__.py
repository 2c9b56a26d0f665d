"""The steps of `covlike check`: probe the model, fit, find, advise, print and draw."""
