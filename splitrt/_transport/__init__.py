"""Messages, tensor codecs, sockets and keys. The only importer of zmq."""
