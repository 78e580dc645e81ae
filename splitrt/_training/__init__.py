"""The five tasks and FedAvg. No sockets."""
