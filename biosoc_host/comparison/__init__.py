"""The related front ends: their models, and `compare`."""
