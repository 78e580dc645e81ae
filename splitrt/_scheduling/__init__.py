"""Numbers in, plan out. No torch, no sockets."""
