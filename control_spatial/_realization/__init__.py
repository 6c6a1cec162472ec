"""Subcontrollers: their forms, sampling, links, loops and export."""
