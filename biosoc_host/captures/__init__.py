"""Raw dataport files, in every form."""
