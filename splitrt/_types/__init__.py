"""Plain data that several packages pass around: profiles, plans, spans and the outline of a model. No torch."""
