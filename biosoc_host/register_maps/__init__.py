"""Register maps in other people's formats: from SystemRDL or CSV to a profile, and back to SystemRDL."""
