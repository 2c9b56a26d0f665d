"""Small problems with known answers, each as a `runs.Run`."""
