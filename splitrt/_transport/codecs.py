from splitrt.codecs._wire import decode, plain  # noqa: F401  # ALIAS
