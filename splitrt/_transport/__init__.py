"""Messages, channels, sockets and keys. The only importer of zmq, and no importer of torch."""
