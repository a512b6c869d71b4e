"""Lab Streaming Layer: outlets and marker inlets."""
