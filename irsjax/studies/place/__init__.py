"""Where to mount the surfaces, how large they must be, and how exactly."""
