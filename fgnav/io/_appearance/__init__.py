"""Surveys of images with their places, and the models trained on them."""
