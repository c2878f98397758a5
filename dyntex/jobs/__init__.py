"""What users do with a model, from end to end: each takes a model or its file, and reads and writes video."""
