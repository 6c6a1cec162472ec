"""The circuit of each kind of controller."""
