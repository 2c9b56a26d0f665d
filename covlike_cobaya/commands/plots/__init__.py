"""The figures of the commands. Each module draws and returns a figure, and saves nothing."""
