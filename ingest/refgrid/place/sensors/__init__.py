"""Sensor models: the ray that each image position sees."""
