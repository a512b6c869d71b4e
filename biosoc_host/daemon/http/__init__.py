"""The daemon's server: routes, guards and sockets."""
