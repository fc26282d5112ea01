"""The fit for a deterministic simulator: an emulator near one observation."""
