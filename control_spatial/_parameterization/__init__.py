"""The free parameter theta, Youla parameters and model matching."""
