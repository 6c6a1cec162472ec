"""List, cut, distribute and solve the windows of a localized problem."""
