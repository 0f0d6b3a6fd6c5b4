"""What selectors and models share: their contracts, validation, and basic regression tools."""
