"""Client and algorithm kit for yolmt, consensus as a service."""
