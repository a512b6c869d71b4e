"""The HDF5 format: writer, journal, parts and recovery."""
