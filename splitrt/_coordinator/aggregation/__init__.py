"""The global model: which weights devices get, and how what they send back becomes the next one."""
