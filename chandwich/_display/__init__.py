"""Tables and pictures, from plain arrays and labels."""
