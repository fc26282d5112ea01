"""The fit for a simulator whose own noise is negligible: an emulator near one observation."""
