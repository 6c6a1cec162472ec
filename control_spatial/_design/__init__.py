"""The design functions and their results, one file or folder for each method."""
