"""Sessions and subjects as a second level."""
