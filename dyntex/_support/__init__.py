"""What every package uses: errors, files, devices, progress, tensors. Nothing here knows of filters or video."""
