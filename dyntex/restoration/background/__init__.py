"""The scene without its motion, as it is today: corrected by the stream, and sharpened from pictures that still fit."""
