"""The default recipe: kernel bank, locator, Student-t base and its refinements."""
