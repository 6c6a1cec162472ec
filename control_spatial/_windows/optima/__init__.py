"""The H2 optimum of a band, from its solved windows."""
