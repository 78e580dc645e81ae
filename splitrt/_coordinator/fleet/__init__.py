"""The devices: who may join, how each gets ready, and what follows when one fails."""
