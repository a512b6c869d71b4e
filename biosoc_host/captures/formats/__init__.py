"""The formats of captures. To add one, write a module with a `Format`, and list it in `recognition.FORMATS`."""
