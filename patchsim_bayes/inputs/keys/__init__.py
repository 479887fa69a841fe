"""Every key of a config, declared once. The readers and the JSON Schema both take their keys from here."""
