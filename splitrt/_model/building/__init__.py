"""From `model.build` to a module, with its weights or without."""
