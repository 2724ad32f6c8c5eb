"""A law and a rig set against rows of data: the pipe as a problem of inference."""
