"""The speed of the DEVS kernel."""
