"""Subcontrollers as plain records: their wires, links, sampling and assembly."""
