"""From files, folders and pipes to frames."""
