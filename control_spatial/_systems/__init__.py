"""The system classes, and the plain record that they wrap."""
